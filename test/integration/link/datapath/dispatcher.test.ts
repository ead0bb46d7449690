/** Runs the eBPF programs on single frames, against maps written as a station writes them. */
import assert from "node:assert/strict";
import { mkdirSync } from "node:fs";
import { test } from "node:test";
import { assetPath } from "../../../../link/datapath/assets.ts";
import { frameForRouter } from "../../../../link/datapath/ethernet.ts";
import { KernelMaps, monotonicMillis, PIN_FOLDER } from "../../../../link/datapath/kernel-maps.ts";
import { native } from "../../../../link/datapath/native.ts";
import { ForwardingTable } from "../../../../link/roles/forwarding-table.ts";
import { KernelMirror } from "../../../../link/runtime/kernel-mirror.ts";
import { familyOf, parseAddress, parsePrefix } from "../../../../link/wire/address.ts";
import { checksum, pseudoHeaderSum } from "../../../../link/wire/checksum.ts";
import { DROP_REASONS } from "../../../../link/wire/drop.ts";
import { buildUnreachable } from "../../../../link/wire/icmp-error.ts";
import { buildIp, PROTOCOL, parseIp } from "../../../../link/wire/ip.ts";
import { buildUdp, parseUdp } from "../../../../link/wire/udp.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess({ ownBpfFs: true });
mkdirSync(PIN_FOLDER, { recursive: true });
const programs = native.bpfLoad(assetPath("dispatcher.bpf.o"), PIN_FOLDER);
const maps = new KernelMaps();

const VERDICTS = { "-1": "stack", 2: "drop", 7: "redirect" };
/** A test run comes from the loopback device. */
const POD_IFINDEX = 1;
const POD_MAC = Buffer.from("020000000009", "hex");
const TCP = { fin: 0x01, syn: 0x02, ack: 0x10 };
const POD = { 4: parseAddress("10.244.0.9"), 6: parseAddress("fd00:aa:0:9::1") };
const FAR = { 4: parseAddress("10.244.0.7"), 6: parseAddress("fd00:aa:0:7::1") };
const prefixOf = (family, host) =>
  parsePrefix(family === 4 ? `10.244.0.${host}/32` : `fd00:aa:0:${host}::/64`);
const at = (outer, host, port) => ({
  address: parseAddress(outer === 4 ? `192.0.2.${host}` : `2001:db8::${host}`),
  port,
});

function startStation(role, self) {
  const underlay = {
    to: (peer) => ({ source: self.address, nextHop: peer, ifindex: 5, mtu: 1500, onNode: false }),
  };
  const mirror = new KernelMirror(self.port, underlay, assert.ifError);
  maps.removeStation(self.port);
  const table = ForwardingTable.over(monotonicMillis(), mirror, mirror.load(maps, role));
  mirror.maintain(table, { role, addresses: [self.address], pairings: 0xf, optimize: true, device: 6 });
  const reread = () => new KernelMirror(self.port, underlay, assert.ifError).load(maps, role);
  return { table, reread, set: (route) => table.setRoute(monotonicMillis(), route) };
}

function startClient(outer) {
  const [self, server] = [at(outer, 1, 8061), at(outer, 2, 8060)];
  const station = startStation("client", self);
  const attach = (viaStack) => {
    const attachment = { kind: "pod", ifindex: POD_IFINDEX, mac: POD_MAC };
    for (const family of [4, 6])
      station.set({ kind: "local", prefix: prefixOf(family, 9), attachment, viaStack });
  };
  maps.attachments.set({ value: POD_IFINDEX }, { station: self.port });
  station.table.setTrusted(server, true);
  station.table.setDefault(server);
  station.table.updatePath(server, { mtu: 1400, proven: true });
  for (const cidr of ["10.244.0.0/16", "fd00:aa::/40"])
    station.set({ kind: "service", prefix: parsePrefix(cidr) });
  attach([]);
  return { ...station, self, server, attach };
}

function tcp(
  source,
  destination,
  { ports = [1000, 80], flags = TCP.ack, options = "", trafficClass = 0 } = {},
) {
  const header = { family: familyOf(source), source, destination, protocol: PROTOCOL.tcp };
  const bytes = Buffer.concat([Buffer.alloc(20), Buffer.from(options, "hex")]);
  bytes.writeUInt16BE(ports[0], 0);
  bytes.writeUInt16BE(ports[1], 2);
  bytes.set([(bytes.length / 4) << 4, flags], 12);
  bytes.writeUInt16BE(checksum(bytes, pseudoHeaderSum(header, bytes.length)), 16);
  return buildIp({ ...header, hopLimit: 64, trafficClass }, bytes);
}

function wrap(from, to, payload, trafficClass = 0) {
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

/** Every IPv4 header that comes out must have a good checksum. */
function run(program, packet) {
  const out = Buffer.alloc(2048);
  const verdict = VERDICTS[native.bpfRun(programs[program], frameForRouter(packet), out)];
  return { verdict, mac: out.subarray(0, 6), packet: checked(out.subarray(14)) };
}

function checked(bytes) {
  const packet = parseIp(bytes);
  if (packet.family === 4) assert.equal(checksum(bytes.subarray(0, 20)), 0);
  if (packet.protocol === PROTOCOL.tcp)
    assert.equal(checksum(packet.payload, pseudoHeaderSum(packet, packet.payload.length)), 0);
  return packet;
}

const unwrap = (outer) => checked(outer.payload.subarray(8));
const dropsAt = (port, reason) =>
  maps.counters.getCopies({ value: port }).reduce((sum, { drops }) => sum + drops[DROP_REASONS[reason]], 0);

for (const outer of [4, 6]) {
  for (const inner of [4, 6]) {
    const pairing = `IPv${inner} in IPv${outer}`;

    test(`${pairing}: a SYN leaves for the Server with an MSS that fits, wherever the option lies`, () => {
      const { self, server } = startClient(outer);
      const fits = 1400 - (outer === 4 ? 28 : 48) - (inner === 4 ? 40 : 60);
      for (const [options, offset, mss] of [
        ["020405b4", 22, fits],
        ["01020405b4010100", 23, fits],
        ["0402020423280000", 24, fits],
        ["02040218", 22, 536],
      ]) {
        const { verdict, packet } = run(
          "from_pod",
          tcp(POD[inner], FAR[inner], { flags: TCP.syn, options, trafficClass: 0xb9 }),
        );
        assert.deepEqual(
          [verdict, packet.source, packet.destination],
          ["redirect", self.address, server.address],
        );
        assert.deepEqual([packet.hopLimit, packet.trafficClass, unwrap(packet).hopLimit], [63, 0xb9, 63]);
        assert.equal(unwrap(packet).payload.readUInt16BE(offset), mss);
      }
    });

    test(`${pairing}: congestion on the underlay reaches an inner packet that can carry the mark`, () => {
      const { self, server } = startClient(outer);
      for (const [trafficClass, expected] of [
        [0xba, 0xbb],
        [0xb8, 0xb8],
      ]) {
        const { mac, packet } = run(
          "from_wire",
          wrap(server, self, tcp(FAR[inner], POD[inner], { trafficClass }), 0x03),
        );
        assert.deepEqual([mac, packet.source, packet.trafficClass], [POD_MAC, FAR[inner], expected]);
      }
    });

    test(`${pairing}: a Server rewrites only the outer endpoints, and keeps the UDP checksum good`, () => {
      const [self, a, b] = [at(outer, 2, 8060), at(outer, 1, 8061), at(outer, 3, 8071)];
      const { set } = startStation("server", self);
      for (const [host, peer] of [
        [9, a],
        [7, b],
      ]) {
        set({
          kind: "neighbor",
          prefix: prefixOf(inner, host),
          peer,
          generation: 1,
          forward: true,
          accept: true,
        });
      }
      const data = tcp(POD[inner], FAR[inner]);
      const { verdict, packet } = run("from_wire", wrap(a, self, data));
      assert.deepEqual(
        [verdict, packet.source, packet.destination, packet.hopLimit],
        ["redirect", self.address, b.address, 9],
      );
      assert.deepEqual(parseUdp(packet), {
        kind: "udp",
        sourcePort: 8060,
        destinationPort: 8071,
        payload: data,
      });
    });
  }
}

test("a flood of forged sources gets a bounded share of the slow path, and the rest is dropped and counted", () => {
  const { self, set } = startClient(4);
  const peer = at(4, 3, 8061);
  set({ kind: "neighbor", prefix: prefixOf(4, 8), peer, generation: 1, forward: false, accept: true });
  const forged = wrap(peer, self, tcp(FAR[4], POD[4]));
  const verdicts = Map.groupBy(
    Array.from({ length: 5000 }, () => run("from_wire", forged).verdict),
    (verdict) => verdict,
  );
  assert.deepEqual([...verdicts.keys()].sort(), ["drop", "stack"]);
  assert.equal(dropsAt(self.port, "forged_source"), verdicts.get("drop").length);
});

test("data goes directly only with a route, a grant and a proven path", () => {
  const { table, set, server } = startClient(4);
  const peer = at(4, 3, 8061);
  const nextHop = () => run("from_pod", tcp(POD[6], FAR[6])).packet.destination;
  const grant = { source: prefixOf(6, 9), peer };
  set({ kind: "neighbor", prefix: prefixOf(6, 7), peer, generation: 1, forward: true, accept: false });
  table.setGrant(monotonicMillis(), grant);
  assert.equal(nextHop(), server.address);
  table.updatePath(peer, { proven: true });
  assert.equal(nextHop(), peer.address);
  table.deleteGrant(grant);
  assert.equal(nextHop(), server.address);
});

test("a flow that the stack has sent comes back through it, and its neighbors do not", () => {
  const { self, server } = startClient(4);
  const reachesPod = (port) =>
    run("from_wire", wrap(server, self, tcp(FAR[4], POD[4], { ports: [80, port] }))).mac.equals(POD_MAC);
  run("from_host", tcp(POD[4], FAR[4], { ports: [2000, 80], flags: TCP.syn }));
  assert.deepEqual([reachesPod(2000), reachesPod(2001)], [false, true]);
  assert.equal(run("from_pod", tcp(POD[4], FAR[4], { ports: [2000, 80] })).verdict, "stack");
});

test("an error from the node's own address follows the flow that it quotes", () => {
  const { set } = startClient(4);
  const own = prefixOf(4, 1);
  set({ kind: "local", prefix: own, attachment: { kind: "host" } });
  const verdictAfter = (program, port) => {
    const sent = tcp(POD[4], FAR[4], { ports: [port, 80], flags: TCP.syn });
    run(program, sent);
    return run("to_host", buildUnreachable(own.address, "address", parseIp(sent))).verdict;
  };
  assert.deepEqual([verdictAfter("from_pod", 2100), verdictAfter("from_host", 2101)], ["redirect", "stack"]);
});

test("under a pod's first policy, a running flow moves to the stack at its initiator's next packet", () => {
  const { self, server, attach } = startClient(4);
  const fromPod = (port, flags) =>
    run("from_pod", tcp(POD[6], FAR[6], { ports: [port, 80], flags })).verdict === "redirect";
  const toPod = (port, flags) =>
    run("from_wire", wrap(server, self, tcp(FAR[6], POD[6], { ports: [80, port], flags }))).mac.equals(
      POD_MAC,
    );
  for (const port of [3000, 3001]) assert.ok(fromPod(port, TCP.syn));
  attach(["policy"]);

  assert.equal(toPod(3000, TCP.ack), true, "a reply goes on bypassing");
  assert.equal(fromPod(3000, TCP.ack), false, "the initiator's packet is the first that conntrack sees");
  assert.equal(toPod(3000, TCP.ack), false, "and replies then follow it");
  assert.equal(fromPod(3001, TCP.fin | TCP.ack), true, "a flow that is closing is let close");
  assert.equal(toPod(3001, TCP.syn), false, "a SYN is a new flow, whatever went before");
  assert.equal(toPod(3002, TCP.ack), false, "so is one that was never seen");
});

test("a restarted station reads back all that it wrote", () => {
  const { table, set, attach, reread, server } = startClient(6);
  const peer = at(6, 3, 8061);
  attach(["policy", "subnet"]);
  set({ kind: "neighbor", prefix: prefixOf(4, 7), peer, generation: 77, forward: true, accept: false });
  set({ kind: "outside", prefix: { address: 0n, length: 0 }, gateway: at(6, 1, 8062) });
  table.setGrant(monotonicMillis(), { source: prefixOf(4, 9), peer });
  const { paths, routes, grants, defaultPeer } = reread();
  assert.deepEqual(
    [new Set(paths), new Set(routes), grants],
    [new Set(table.paths()), new Set(table.routes()), table.grants()],
  );
  assert.deepEqual(defaultPeer, server);
});
