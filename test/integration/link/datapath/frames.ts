/** Runs the eBPF programs on single frames, against maps written as a role writes them. */
import assert from "node:assert/strict";
import { mkdirSync } from "node:fs";
import { monotonicMillis } from "../../../../link/datapath/clock.ts";
import { frameForRouter } from "../../../../link/datapath/devices/ethernet.ts";
import { ConntrackSettings } from "../../../../link/datapath/maps/conntrack-settings.ts";
import { KernelMaps } from "../../../../link/datapath/maps/kernel-maps.ts";
import { FLOW_MARKS } from "../../../../link/datapath/maps/marks.ts";
import { loadObject, PIN_FOLDER } from "../../../../link/datapath/maps/pins.ts";
import { native } from "../../../../link/datapath/native.ts";
import { ADDRESS_FAMILY, attribute } from "../../../../link/datapath/netlink/message.ts";
import { buildFlow, CTA, invert } from "../../../../link/datapath/netlink/netfilter/conntrack-entry.ts";
import { Netfilter } from "../../../../link/datapath/netlink/netfilter/netfilter.ts";
import { ForwardingTable } from "../../../../link/protocol/forwarding/forwarding-table.ts";
import { endpointId } from "../../../../link/protocol/neighbor/neighbor.ts";
import { KernelMirror } from "../../../../link/runtime/mirror/mirror.ts";
import { DROP_REASONS } from "../../../../link/wire/drop.ts";
import { familyOf, parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { checksum, pseudoHeaderSum } from "../../../../link/wire/ip/checksum.ts";
import { buildIp, PROTOCOL, parseIp } from "../../../../link/wire/ip/ip.ts";
import { buildUdp } from "../../../../link/wire/ip/udp.ts";
import { singlePath } from "../../../support/fixtures/neighbors.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess({ ownBpfFs: true });
mkdirSync(PIN_FOLDER, { recursive: true });
const programs = loadObject("dispatcher.bpf.o");
export const maps = new KernelMaps();
export const conntrack = new ConntrackSettings();
conntrack.sync();

const VERDICTS = { "-1": "stack", 2: "drop", 7: "redirect" };
/** A test run comes from the loopback device. */
export const POD_IFINDEX = 1;
export const POD_MAC = Buffer.from("020000000009", "hex");
export const TCP = { fin: 0x01, syn: 0x02, rst: 0x04, ack: 0x10 };
export const POD = { 4: parseAddress("10.244.0.9"), 6: parseAddress("fd00:aa:0:9::1") };
export const FAR = { 4: parseAddress("10.244.0.7"), 6: parseAddress("fd00:aa:0:7::1") };
export const prefixOf = (family, host) =>
  parsePrefix(family === 4 ? `10.244.0.${host}/32` : `fd00:aa:0:${host}::/64`);
export const at = (outer, host, port) => ({
  address: parseAddress(outer === 4 ? `192.0.2.${host}` : `2001:db8::${host}`),
  port,
});

export function startRuntime(role, self, { encrypted = false, protocol = "aero", ifindex = 5 } = {}) {
  const link = { index: ifindex, ethernet: true, bare: false };
  const routes = {
    to: (_, peer) => ({ kind: "route", source: self.address, nextHop: peer, link, mtu: 1500 }),
  };
  const mirror = new KernelMirror(self.port, routes, assert.ifError);
  maps.removeRole(self.port);
  const table = ForwardingTable.over(monotonicMillis(), mirror, mirror.load(maps, role, protocol));
  mirror.followUnderlays([{ address: self.address, ifindex: link.index, encrypted }]);
  mirror.maintain(table, { role, pairings: 0xf, optimize: true, device: 6 });
  const reread = () => new KernelMirror(self.port, routes, assert.ifError).load(maps, role, protocol);
  const reach = (peer, { proven = false, mtu = 1500 } = {}) =>
    table.setPaths(endpointId(peer), singlePath({ underlay: 0, peer, mtu, proven }));
  const set = (route) => table.setRoute(monotonicMillis(), route);
  const routeTo = (peer, prefix, flags = {}) => {
    const neighbor = endpointId(peer);
    set({ kind: "neighbor", prefix, neighbor, generation: 1, forward: true, accept: true, ...flags });
    reach(peer);
  };
  return { table, mirror, reread, reach, set, routeTo };
}

export function startClient(outer, options?) {
  const [self, server] = [at(outer, 1, 8061), at(outer, 2, 8060)];
  const runtime = startRuntime("client", self, options);
  const attach = (viaStack) => {
    const attachment = { kind: "pod", ifindex: POD_IFINDEX, mac: POD_MAC };
    for (const family of [4, 6])
      runtime.set({ kind: "local", prefix: prefixOf(family, 9), attachment, viaStack });
  };
  maps.attachments.set({ value: POD_IFINDEX }, { rolePort: self.port });
  runtime.table.setTrust(endpointId(server), { trusted: true });
  runtime.table.setDefault(endpointId(server));
  runtime.reach(server, { mtu: 1400, proven: true });
  for (const cidr of ["10.244.0.0/16", "fd00:aa::/40"])
    runtime.set({ kind: "service", prefix: parsePrefix(cidr) });
  attach([]);
  return { ...runtime, self, server, attach };
}

const netfilter = new Netfilter();
const IPCTNL_MSG_CT_NEW = 1 << 8;
/** Confirmed, answered and assured. */
const ESTABLISHED = 0xe;
export const FAST = FLOW_MARKS.ours | FLOW_MARKS.fast;

/** Gives conntrack the entry that the stack would have left of this packet's flow, unless it has one. */
export function establish(bytes, { mark = FAST, backend = undefined } = {}) {
  const { family, source, destination, protocol, payload } = parseIp(bytes);
  if (![PROTOCOL.tcp, PROTOCOL.udp].includes(protocol) || payload.length < 4) return bytes;
  const original = {
    source,
    destination,
    sourcePort: payload.readUInt16BE(0),
    destinationPort: payload.readUInt16BE(2),
  };
  const flow = { protocol, original, reply: invert({ ...original, ...backend }), seconds: 600 };
  const parts = [...buildFlow(flow), attribute.be32(CTA.STATUS, ESTABLISHED), attribute.be32(CTA.MARK, mark)];
  // Conntrack has no entry for some odd addresses, and their packets are then for the stack.
  netfilter.ask("create a flow", ADDRESS_FAMILY[family], { type: IPCTNL_MSG_CT_NEW, mode: "create", parts }, [
    "EEXIST",
    "EINVAL",
  ]);
  return bytes;
}

/** A segment of an established flow, unless `tracked` is false. */
export function tcp(
  source,
  destination,
  { ports = [1000, 80], flags = TCP.ack, options = "", trafficClass = 0, tracked = true } = {},
) {
  const header = { family: familyOf(source), source, destination, protocol: PROTOCOL.tcp };
  const bytes = Buffer.concat([Buffer.alloc(20), Buffer.from(options, "hex")]);
  bytes.writeUInt16BE(ports[0], 0);
  bytes.writeUInt16BE(ports[1], 2);
  bytes.set([(bytes.length / 4) << 4, flags], 12);
  bytes.writeUInt16BE(checksum(bytes, pseudoHeaderSum(header, bytes.length)), 16);
  const packet = buildIp({ ...header, hopLimit: 64, trafficClass }, bytes);
  return tracked ? establish(packet) : packet;
}

export function wrap(from, to, payload, trafficClass = 0) {
  const header = {
    family: familyOf(from.address),
    source: from.address,
    destination: to.address,
    protocol: PROTOCOL.udp,
  };
  return buildIp(
    { ...header, hopLimit: 9, trafficClass },
    buildUdp(header, { sourcePort: from.port, destinationPort: to.port, payload }),
  );
}

/** The MAC address of a neighbor of `at`. Ours is the loopback device's. */
export const macOf = ({ address }) => Buffer.of(2, 0, 0, 0, 1, Number(address & 0xffn));
export const OWN_MAC = Buffer.alloc(6);

/** For a Client whose underlay is the device that test runs come from, `POD_IFINDEX`. */
export function acceptForms({ self, mirror }, macs = macOf) {
  mirror.supportForms({
    isOn: true,
    macsFor: (_, address) => ({ ours: OWN_MAC, theirs: macs({ address }) }),
  });
  maps.vxlanDevices().set({ value: self.port }, { value: 7 });
}

export const VXLAN_HEADER = Buffer.from("0800000000000100", "hex");

/** The frame in which a neighbor sends the packet in that form. */
export function frameInForm(form, from, to, packet, { trafficClass = 0, sourcePort = 50_000 } = {}) {
  const ends = [
    { ...from, port: sourcePort },
    { ...to, port: to.port + 2 },
  ] as const;
  const frame = frameForRouter(
    form === "plain"
      ? packet
      : wrap(...ends, Buffer.concat([VXLAN_HEADER, frameForRouter(packet)]), trafficClass),
  );
  return Buffer.concat([OWN_MAC, macOf(from), frame.subarray(12)]);
}

export function runRaw(program, frame) {
  const out = Buffer.alloc(2048);
  const verdict = VERDICTS[native.bpfRun(programs[program], frame, out)];
  return { verdict, mac: out.subarray(0, 6), sourceMac: out.subarray(6, 12), bytes: out.subarray(14) };
}

/** Every IPv4 header that comes out must have a good checksum. */
export function run(program, packet, frame = frameForRouter(packet)) {
  const { bytes, ...outcome } = runRaw(program, frame);
  return { ...outcome, packet: checked(bytes) };
}

function checked(bytes) {
  const packet = parseIp(bytes);
  if (packet.family === 4) assert.equal(checksum(bytes.subarray(0, 20)), 0);
  if (packet.protocol === PROTOCOL.tcp)
    assert.equal(checksum(packet.payload, pseudoHeaderSum(packet, packet.payload.length)), 0);
  return packet;
}

export const unwrap = (outer) => checked(outer.payload.subarray(8));
export const dropsAt = (port, reason) =>
  maps.counters.getCopies({ value: port }).reduce((sum, { drops }) => sum + drops[DROP_REASONS[reason]], 0);
