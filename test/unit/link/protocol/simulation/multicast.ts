import { parseAddress } from "../../../../../link/wire/ip/address.ts";

const GROUP = parseAddress("239.1.2.3");
/** As Linux sent it. */
const JOIN = "46c00028000040000102f9f80a000001e0000016940400002200e8f90000000104000000ef010203";

function emit(link, { client, holder }, packet) {
  const { ifindex } = client.held.get(holder.id).attachment;
  client.run((role, now) => role.sendToGroup(now, ifindex, Buffer.from(packet)));
  link.net.run(1_000);
}

export function join(link, pod) {
  emit(link, pod, Buffer.from(JOIN, "hex"));
}

/** How many copies of one packet each node's pods get. */
export function copiesOf(link, sender, size, clients = link.clients) {
  const packet = link.packet(sender[4], GROUP, size);
  emit(link, sender, packet);
  return clients.map(({ copies }) => copies.filter((copy) => copy.packet.equals(packet)).length);
}
