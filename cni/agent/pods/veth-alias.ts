/** A veth's alias repeats what only the state file knows of its sandbox, so that a lost file can be rebuilt. */
import { MAX_ALIAS_BYTES } from "../../../link/datapath/netlink/links.ts";
import type { SandboxInterface } from "../state/allocation.ts";

export type SandboxFacts = Pick<
  SandboxInterface,
  "container" | "ifname" | "network" | "addedAt" | "servePrefix"
>;

/** Nothing if it does not fit. With a runtime's usual container ids, it does. */
export function formatAlias({
  container,
  ifname,
  network,
  addedAt,
  servePrefix,
}: SandboxFacts): string | undefined {
  const alias = JSON.stringify({ container, ifname, network, addedAt, servePrefix });
  return Buffer.byteLength(alias) <= MAX_ALIAS_BYTES ? alias : undefined;
}

/** Nothing for any other text. */
export function parseAlias(alias: string): SandboxFacts | undefined {
  try {
    const { container, ifname, network, addedAt, servePrefix } = JSON.parse(alias);
    const isWhole =
      [container, ifname, network].every((it) => typeof it === "string") && Number.isInteger(addedAt);
    return isWhole ? { container, ifname, network, addedAt, servePrefix: servePrefix === true } : undefined;
  } catch {
    return undefined;
  }
}
