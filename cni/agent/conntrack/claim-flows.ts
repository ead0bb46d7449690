/**
 * When an AeroClaim moves, its workload's conntrack entries go to the next node. These functions choose the
 * entries, and encode them for the claim's status.
 */
import { MAX_HANDOVER_FLOWS } from "../../../api/limits.ts";
import { address, Struct, u16, u32 } from "../../../link/datapath/maps/struct.ts";
import {
  type Flow,
  hasDestinationNat,
  invert,
  type TrackedFlow,
} from "../../../link/datapath/netlink/netfilter/conntrack-entry.ts";
import { anyContains, familyOf, type Prefix } from "../../../link/wire/ip/address.ts";
import { PROTOCOL } from "../../../link/wire/ip/ip.ts";

/** The client called `called`, and `server` answers. They differ where a Service stands between. */
const RECORD = new Struct("flow", {
  client: address,
  called: address,
  server: address,
  clientPort: u16,
  calledPort: u16,
  serverPort: u16,
  protocol: u16,
  seconds: u32,
});
const PROTOCOLS: readonly number[] = [PROTOCOL.tcp, PROTOCOL.udp];
/** The kernel's default for an established TCP connection. */
const MAX_SECONDS = 5 * 24 * 3600;

/** Of the old node's entries. Should there be too many, TCP goes first, and of that what cannot resume by itself. */
export function flowsToMove(tracked: readonly TrackedFlow[], prefixes: readonly Prefix[]): Flow[] {
  const rank = (flow: Flow): number =>
    2 * PROTOCOLS.indexOf(flow.protocol) + Number(!hasDestinationNat(flow));
  return tracked
    .flatMap((flow): Flow | [] => {
      if (flow.closed || !PROTOCOLS.includes(flow.protocol)) return [];
      // What translated a caller's packets stays behind, so the new node sees them as they reached the workload.
      if (!anyContains(prefixes, flow.original.source)) return untranslated(flow);
      // A masqueraded flow has the old node's address, and cannot follow.
      const { original, reply } = flow;
      return original.source === reply.destination && original.sourcePort === reply.destinationPort
        ? flow
        : [];
    })
    .sort((a, b) => rank(a) - rank(b))
    .slice(0, MAX_HANDOVER_FLOWS);
}

/** The flow as a node sees it after another has translated it. */
export function untranslated({ protocol, reply, seconds }: Flow): Flow {
  return { protocol, original: invert(reply), reply, seconds };
}

export function encodeFlows(flows: readonly Flow[]): string {
  const records = flows.map(({ protocol, original, reply, seconds }) =>
    RECORD.encode({
      client: original.source,
      called: original.destination,
      server: reply.source,
      clientPort: original.sourcePort,
      calledPort: original.destinationPort,
      serverPort: reply.sourcePort,
      protocol,
      seconds,
    }),
  );
  return Buffer.concat(records).toString("base64");
}

/** Throws unless every flow is the workload's own, so that the old node can plant no entry for anyone else. */
export function decodeFlows(text: string, prefixes: readonly Prefix[]): Flow[] {
  const bytes = Buffer.from(text, "base64");
  const count = bytes.length / RECORD.size;
  if (!Number.isInteger(count) || count > MAX_HANDOVER_FLOWS)
    throw new Error(`${bytes.length} bytes are no list of up to ${MAX_HANDOVER_FLOWS} connections`);
  return Array.from({ length: count }, (_, index) => {
    const { client, called, server, clientPort, calledPort, serverPort, protocol, seconds } = RECORD.decode(
      bytes.subarray(index * RECORD.size),
    );
    const flow = {
      protocol,
      original: { source: client, destination: called, sourcePort: clientPort, destinationPort: calledPort },
      reply: { source: server, destination: client, sourcePort: serverPort, destinationPort: clientPort },
      seconds: Math.min(seconds, MAX_SECONDS),
    };
    if (!PROTOCOLS.includes(protocol) || new Set([client, called, server].map(familyOf)).size > 1)
      throw new Error(`connection ${index} is not TCP or UDP in one address family`);
    if (!(anyContains(prefixes, client) || (anyContains(prefixes, server) && !hasDestinationNat(flow))))
      throw new Error(`connection ${index} does not belong to the claim's prefixes`);
    return flow;
  });
}
