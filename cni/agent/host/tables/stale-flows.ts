/**
 * NAT rules see only a flow's first packet. So a flow that began under other rules, or while ours were missing,
 * keeps a source that no longer works for as long as it sends. Deleting its conntrack entry has it translated
 * anew: UDP goes on, and TCP is reset by the other end.
 */
import { PORTS_PER_LINK } from "../../../../api/names.ts";
import { Netlink } from "../../../../link/datapath/netlink/index.ts";
import { deleteFlows } from "../../../../link/datapath/netlink/netfilter/conntrack.ts";
import type { Flow } from "../../../../link/datapath/netlink/netfilter/conntrack-entry.ts";
import { type Address, anyContains } from "../../../../link/wire/ip/address.ts";
import { PROTOCOL } from "../../../../link/wire/ip/ip.ts";
import type { LinkRules, Ruleset } from "./ruleset.ts";

/** Call it once the rules are in the kernel. */
export async function deleteStaleFlows({ links }: Ruleset): Promise<void> {
  using netlink = Netlink.open();
  const isLocal = (address: Address): boolean => netlink.lookupRoute(address)?.local === true;
  await deleteFlows(
    links.flatMap(({ servicePrefixes }) => servicePrefixes),
    (flow) => isStale(flow, links, isLocal),
  );
}

function isStale(
  { protocol, original, reply }: Flow,
  links: readonly LinkRules[],
  isLocal: (address: Address) => boolean,
): boolean {
  const linkOf = (address: Address): LinkRules | undefined =>
    links.find(({ servicePrefixes }) => anyContains(servicePrefixes, address));
  const link = linkOf(original.source);
  if (!link) return false;
  // The reply's source is the true destination, be it behind a Service's address.
  const destination = reply.source;

  if (reply.destination === original.source) {
    const { viaRelays = false, unmasqueraded = [], routed = [] } = link.outside ?? {};
    const keepsSource =
      viaRelays || anyContains(unmasqueraded, destination) || anyContains(routed, destination);
    return !keepsSource && !linkOf(destination) && !isLocal(destination);
  }
  if (linkOf(reply.destination)) return false;
  // Its destination has since become part of the link, which takes no uplink's address for a source.
  if (linkOf(destination)) return destination === original.destination;
  // The link has moved to a block that holds the port that it was given.
  const { destinationPort = 0 } = reply;
  return (
    protocol === PROTOCOL.udp &&
    links.some(({ port }) => destinationPort >= port && destinationPort < port + PORTS_PER_LINK)
  );
}
