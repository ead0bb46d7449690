/** These parse a pod's name as a user types it, and write addresses and ports as a user reads them. */
import { PODS, type Pod } from "../../../api/kinds.ts";
import { PROTOCOL } from "../../../link/wire/ip/ip.ts";
import type { Installation } from "./installation.ts";

/** `NAME`, `pod/NAME` or `NAMESPACE/NAME`. */
export async function findPod({ api, namespace: usual }: Installation, text: string): Promise<Pod> {
  const [, namespace = usual, name] = /^(?:pods?\/|([-a-z0-9]+)\/)?([a-z0-9][-.a-z0-9]*)$/.exec(text) ?? [];
  if (!name) throw new Error(`${JSON.stringify(text)} is not a pod's NAME or NAMESPACE/NAME`);
  const pod = await api.get(PODS, { namespace, name });
  if (!pod) throw new Error(`namespace ${namespace} has no pod ${JSON.stringify(name)}`);
  return pod;
}

/** `TCP/80`, `ICMP`, or `protocol 47`. */
export function serviceName(protocol: number, ports?: number | string): string {
  const [name] = Object.entries(PROTOCOL).find(([, number]) => number === protocol) ?? [];
  const title = name?.toUpperCase().replace("V", "v") ?? `protocol ${protocol}`;
  return ports === undefined ? title : `${title}/${ports}`;
}

/** An address, with its holder's name if it has one. */
export function named(address: string, holder: string | undefined): string {
  return holder ? `${holder} (${address})` : address;
}
