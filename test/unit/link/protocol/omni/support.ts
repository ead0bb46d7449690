import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { buildIp, PROTOCOL } from "../../../../../link/wire/ip/ip.ts";
import { buildUdp } from "../../../../../link/wire/ip/udp.ts";
import { parseCarrier } from "../../../../../link/wire/omni/oal/carrier.ts";
import { Link } from "../simulation/link.ts";

/** Two pods with a direct path each way. */
export function twoPods(options = {}) {
  const link = new Link({ omni: {}, mtu: 9180, ...options });
  const [a, b] = link.addPods();
  for (const family of [4, 6]) {
    link.flow(a, b, { family, count: 50 });
    link.flow(b, a, { family, count: 50 });
  }
  for (const node of link.nodes) node.drops = {};
  return { link, net: link.net, a, b };
}

export const between =
  (a, b) =>
  ({ from, to }) =>
    a.client.isAt(from) && b.client.isAt(to);
export const carrierIn = ({ payload }) => parseCarrier(payload);

/** Of an underlay by its link ID: 198.51.ID.0/24. Nothing joins two of them. */
export const on = (id, node) => ({ id, addresses: [parseAddress(`198.51.${id}.${node.id}`)] });
export const networkOf = ({ address }) => Number((address >> 8n) & 0xffn);
export const separate = (net) => net.intercept(({ from, to }) => networkOf(from) !== networkOf(to));

export function udp(source, destination, sourcePort, destinationPort, text) {
  const header = { family: 6, source, destination, protocol: PROTOCOL.udp };
  const datagram = buildUdp(header, { sourcePort, destinationPort, payload: Buffer.from(text) });
  return buildIp({ ...header, hopLimit: 64, trafficClass: 0 }, datagram);
}
