/** This file writes tunnel formats and their listeners to the dispatcher's maps. */
import { isDeepStrictEqual } from "node:util";
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import { type FORMAT, LISTENER, type LISTENER_KEY } from "../../datapath/maps/layout.ts";
import type { ValueOf } from "../../datapath/maps/struct.ts";
import type { Template } from "../../wire/encap/format.ts";
import type { Address } from "../../wire/ip/address.ts";

export interface OpenListener {
  readonly local: Address;
  /** Unset: any neighbor's. */
  readonly remote?: Address;
  readonly template: Template;
}

/** A format that only the slow path writes still has `headerBytes` after the UDP header, for clamping TCP's MSS. */
export function encodeFormat(format: Template | "slow", headerBytes = 0): ValueOf<typeof FORMAT> {
  if (format !== "slow") return { ...format, length: format.mask.length, slow: false };
  const none = Buffer.alloc(0);
  return { ipv4: none, ipv6: none, mask: none, length: headerBytes, port: 1, entropy: false, slow: true };
}

/** Makes these the listeners of a link's Client or, with a `device`, of a configured tunnel. */
export function syncListeners(
  { listeners }: KernelMaps,
  owner: { rolePort: number; device: number },
  wanted: readonly OpenListener[],
): void {
  const entries = wanted.map(({ local, remote = 0n, template }) => ({
    key: { local, remote, port: template.port } satisfies ValueOf<typeof LISTENER_KEY>,
    listener: LISTENER.decode(LISTENER.encode({ ...owner, format: [encodeFormat(template)] })),
  }));
  for (const [key, { rolePort, device }] of listeners.entries()) {
    const isOurs = rolePort === owner.rolePort && device === owner.device;
    if (isOurs && !entries.some((entry) => isDeepStrictEqual(entry.key, key))) listeners.delete(key);
  }
  for (const { key, listener } of entries)
    if (!isDeepStrictEqual(listeners.get(key), listener)) listeners.set(key, listener);
}
