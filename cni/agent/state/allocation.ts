/**
 * An Allocation records the prefixes that one holder has on this node. A holder is a pod's interface, or the node
 * itself. Each allocation is kept in a file, so that it outlasts the agent.
 */
import { isReserved } from "../../../kube/resources/reserve.ts";
import type { Delegation, Holder, PodIdentity } from "../../../link/protocol/model.ts";
import type { Prefix } from "../../../link/wire/ip/address.ts";
import { formatPrefix, parsePrefix } from "../../../link/wire/ip/address.ts";
import { digest } from "../../protocol/names.ts";

export interface Allocation {
  readonly holder: Holder;
  readonly link: string;
  /** Empty on disk while the holder is being set up or released. */
  readonly delegations: readonly Delegation[];
  /** Unset for one of the node's own addresses, and for a holder in reserve. */
  readonly sandbox?: SandboxInterface;
}

export interface SandboxInterface {
  readonly container: string;
  readonly ifname: string;
  /** The CNI configuration's name, which scopes GC. */
  readonly network: string;
  /** The pod's side, as `02:aa:...`. */
  readonly mac: string;
  /** The path of its network namespace, as the runtime gave it. Kept only for a further interface. */
  readonly netns?: string;
  /** Milliseconds since 1970. Tells the newer of a pod's sandboxes. */
  readonly addedAt: number;
  /** Whether the agent offers the IPv6 prefix on the interface. */
  readonly servePrefix?: boolean;
  /** Another pod still has the claim. This one has the addresses, but nothing is routed to it or from it. */
  readonly standby?: boolean;
}

export interface PodAllocation extends Allocation {
  readonly holder: Holder & { readonly pod: PodIdentity };
  readonly sandbox: SandboxInterface;
}

/** Kubernetes always gives a pod's first interface this name. Any other comes from Multus or its like. */
export const PRIMARY_IFNAME = "eth0";

export function isPodAllocation(allocation: Allocation): allocation is PodAllocation {
  return allocation.sandbox !== undefined && allocation.holder.pod !== undefined;
}

export function prefixesOf({ delegations }: Allocation): Prefix[] {
  return delegations.map(({ prefix }) => prefix);
}

/** In a file of this version, the allocation is under the key "holding". */
const STATE_VERSION = 1;

interface StoredDelegation {
  readonly prefix: string;
  readonly generation: number;
}

interface Stored extends Omit<Allocation, "delegations"> {
  readonly delegations: readonly StoredDelegation[];
  /** A reserve's delegations. An agent that knows no reserves finds none above, and so releases the holder. */
  readonly reserved?: readonly StoredDelegation[];
}

export function formatAllocation(allocation: Allocation): string {
  const delegations = allocation.delegations.map((it) => ({ ...it, prefix: formatPrefix(it.prefix) }));
  const stored: Stored = isReserved(allocation.holder)
    ? { ...allocation, delegations: [], reserved: delegations }
    : { ...allocation, delegations };
  const checksum = digest(JSON.stringify(stored));
  return `${JSON.stringify({ version: STATE_VERSION, checksum, holding: stored })}\n`;
}

/** Throws if the text is not exactly what `formatAllocation` wrote: one changed digit is another's address. */
export function parseAllocation(text: string): Allocation {
  const file: { version?: unknown; checksum?: unknown; holding?: Stored } | null = JSON.parse(text);
  if (file?.version !== STATE_VERSION) {
    throw new Error(`it has version ${JSON.stringify(file?.version)}, and this agent reads ${STATE_VERSION}`);
  }
  const stored = file.holding;
  if (!stored || file.checksum !== digest(JSON.stringify(stored))) throw new Error("its checksum is wrong");
  const { reserved, ...rest } = stored;
  return {
    ...rest,
    delegations: (reserved ?? rest.delegations).map((it) => ({ ...it, prefix: parsePrefix(it.prefix) })),
  };
}
