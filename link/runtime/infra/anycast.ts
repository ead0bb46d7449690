import type { Server } from "../../protocol/server/server.ts";
import type { Arrival, UnderlayDatagram } from "../../underlay/ip/underlay-socket.ts";
import { familyOf } from "../../wire/ip/address.ts";
import { answerDiscovery, anycastAddresses } from "../../wire/omni/messages/discovery.ts";
import type { RoleRuntime } from "../role-runtime.ts";

const HOP_LIMIT = 64;

/**
 * A host finds a Server of an OMNI link by asking an anycast address. This answers a datagram that came to such an
 * address, and returns false for any other. `id` is the Server's.
 */
export function answerAnycast(
  { config, network, counters }: RoleRuntime<Server>,
  id: number,
  question: UnderlayDatagram,
  { local, ifindex }: Arrival,
): boolean {
  const { omni, servicePrefixes, servers } = config.settings;
  if (!omni || !anycastAddresses(omni, servicePrefixes).includes(local)) return false;
  const { peer, trafficClass } = question;
  // A public address comes first, since the asker may be anywhere.
  const address = [
    ...(servers.find((server) => server.id === id)?.publicEndpoints ?? []).map((it) => it.address),
    ...network.physical.filter((it) => (it.ifindex ?? ifindex) === ifindex).flatMap((it) => it.addresses),
  ].find((it) => familyOf(it) === familyOf(peer.address));
  const payload =
    address !== undefined && answerDiscovery(question.payload, peer, { id, address, servicePrefixes }, omni);
  const header = { peer, trafficClass, hopLimit: HOP_LIMIT, dontFragment: false };
  // The answer comes from the anycast address, which is the one that the asker's NAT expects.
  if (!payload) counters.drop("unexpected");
  else if (!network.socket.send({ source: local }, { ...header, payload })) counters.drop("kernel_refused");
  return true;
}
