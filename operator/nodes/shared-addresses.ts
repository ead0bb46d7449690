/**
 * This file finds the addresses that more than one Node reports, and computes a link's UniqueAddresses
 * condition.
 */

import type { AeroLink, Node } from "../../api/kinds.ts";
import { PUBLIC_ADDRESS_ANNOTATION } from "../../api/names.ts";
import type { Verdict } from "../../kube/resources/conditions.ts";
import { unmet } from "../../kube/resources/conditions.ts";
import { formatAddress } from "../../link/wire/ip/address.ts";
import { addressesOf, annotatedAddresses, publicAddresses, underlayAddresses } from "./addresses.ts";
import { isSelected } from "./selection.ts";

export const UNIQUE_ADDRESSES = "UniqueAddresses";
const MAX_NAMED = 5;

/**
 * SharedAddresses tracks the addresses that several Nodes report, such as a container bridge's, which is the
 * same on all.
 */
export class SharedAddresses {
  readonly #nodeCounts = new Map<string, number>();

  has(address: string): boolean {
    return (this.#nodeCounts.get(address) ?? 0) > 1;
  }

  /** Follows a change of one node. Returns whether an address has become shared, or ceased to be. */
  update(before: Node | undefined, after: Node | undefined): boolean {
    const [old, current] = [reportedBy(before), reportedBy(after)];
    const flips = [
      ...[...old.difference(current)].map((address) => this.#count(address, -1)),
      ...[...current.difference(old)].map((address) => this.#count(address, 1)),
    ];
    return flips.includes(true);
  }

  #count(address: string, step: number): boolean {
    const wasShared = this.has(address);
    const count = (this.#nodeCounts.get(address) ?? 0) + step;
    if (count > 0) this.#nodeCounts.set(address, count);
    else this.#nodeCounts.delete(address);
    return this.has(address) !== wasShared;
  }
}

function reportedBy(node: Node | undefined): Set<string> {
  const addresses = node ? [...addressesOf(node, "InternalIP"), ...addressesOf(node, "ExternalIP")] : [];
  return new Set(addresses.map(formatAddress));
}

/** Names the link's nodes that have to use a shared address, for want of another. */
export function judgeAddresses(link: AeroLink, nodes: readonly Node[], shared: SharedAddresses): Verdict {
  const selected = nodes.filter((node) => isSelected(node, link));
  for (const node of selected) {
    const [text] = annotatedAddresses(node).invalid;
    if (text === undefined) continue;
    const message = `The annotation ${PUBLIC_ADDRESS_ANNOTATION} of node ${node.metadata.name} has ${JSON.stringify(text)}, which is no IP address`;
    return unmet("InvalidPublicAddress", message);
  }
  const uses = selected.flatMap((node) =>
    [...underlayAddresses(node, link, shared), ...(publicAddresses(node, link, shared) ?? [])].map(
      (address) => ({
        address,
        node,
      }),
    ),
  );
  const clashes = [...Map.groupBy(uses, ({ address }) => address)]
    .filter(([, users]) => users.length > 1)
    .map(([address, users]) => {
      const names = users.map(({ node }) => node.metadata.name).sort();
      return `${names.slice(0, MAX_NAMED).join(" and ")} have the same address, ${address}`;
    })
    .sort();
  if (clashes.length === 0) return { ok: true, reason: "Unique", message: "No two nodes use one address" };
  return unmet("DuplicateAddress", `Nodes ${clashes.slice(0, MAX_NAMED).join("; ")}`);
}
