import assert from "node:assert/strict";
import { test } from "node:test";
import { monotonicMillis } from "../../../../link/datapath/clock.ts";
import { endpointId } from "../../../../link/protocol/neighbor/neighbor.ts";
import { parseAddress } from "../../../../link/wire/ip/address.ts";
import { parseUdp } from "../../../../link/wire/ip/udp.ts";

import {
  at,
  dropsAt,
  FAR,
  POD,
  POD_MAC,
  prefixOf,
  run,
  startClient,
  startRuntime,
  TCP,
  tcp,
  unwrap,
  wrap,
} from "./frames.ts";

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
          "from_host",
          tcp(POD[inner], FAR[inner], { flags: TCP.syn, options, trafficClass: 0xb9 }),
        );
        assert.deepEqual(
          [verdict, packet.source, packet.destination],
          ["redirect", self.address, server.address],
        );
        assert.deepEqual([packet.hopLimit, packet.trafficClass, unwrap(packet).hopLimit], [64, 0xb9, 64]);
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
      const { routeTo } = startRuntime("server", self);
      routeTo(a, prefixOf(inner, 9));
      routeTo(b, prefixOf(inner, 7));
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
  const { self, routeTo } = startClient(4);
  const peer = at(4, 3, 8061);
  routeTo(peer, prefixOf(4, 8), { forward: false });
  const forged = wrap(peer, self, tcp(FAR[4], POD[4]));
  const verdicts = Map.groupBy(
    Array.from({ length: 5000 }, () => run("from_wire", forged).verdict),
    (verdict) => verdict,
  );
  assert.deepEqual([...verdicts.keys()].sort(), ["drop", "stack"]);
  assert.equal(dropsAt(self.port, "forged_source"), verdicts.get("drop").length);
});

test("data goes directly only with a route, a grant and a proven path", () => {
  const { table, routeTo, reach, server } = startClient(4);
  const peer = at(4, 3, 8061);
  const nextHop = () => run("from_pod", tcp(POD[6], FAR[6])).packet.destination;
  const grant = { source: prefixOf(6, 9), neighbor: endpointId(peer) };
  routeTo(peer, prefixOf(6, 7), { accept: false });
  table.setGrant(monotonicMillis(), grant);
  assert.equal(nextHop(), server.address);
  reach(peer, { proven: true });
  assert.equal(nextHop(), peer.address);
  table.deleteGrant(grant);
  assert.equal(nextHop(), server.address);
});

test("a restarted role reads back all that it wrote", () => {
  const { table, set, routeTo, attach, reread, server } = startClient(6);
  const peer = at(6, 3, 8061);
  const neighbor = endpointId(peer);
  attach(["policy", "subnet"]);
  routeTo(peer, prefixOf(4, 7), { generation: 77, accept: false });
  table.setPaths(neighbor, {
    paths: [
      { underlay: 0, peer, mtu: 1280, proven: false },
      { underlay: 7, peer: at(4, 3, 40000), mtu: 9000, proven: true },
    ],
    choice: new Uint8Array(64).fill(2).fill(3, 46, 47),
  });
  table.setTrust(neighbor, { trusted: false, clusterId: 2, transit: true });
  table.setClusterPrefixes(2, [prefixOf(6, 7)]);
  set({ kind: "outside", prefix: { address: 0n, length: 0 }, gateway: endpointId(at(6, 1, 8062)) });
  table.setGrant(monotonicMillis(), { source: prefixOf(4, 9), neighbor });
  const { neighbors, routes, grants, clusterPrefixes, defaultNeighbor } = reread();
  const essence = ({ id, trusted, clusterId, transit, paths, choice }) => ({
    id,
    trusted,
    clusterId,
    transit,
    paths,
    choice,
  });
  assert.deepEqual(
    [new Set(neighbors.map(essence)), new Set(routes), grants],
    [new Set(table.neighbors().map(essence)), new Set(table.routes()), table.grants()],
  );
  assert.deepEqual(
    [clusterPrefixes, defaultNeighbor],
    [new Map([[2, [prefixOf(6, 7)]]]), endpointId(server)],
  );
});

test("a peer cluster's neighbor sends from its ranges alone, and on to another cluster only by transit", () => {
  const [self, a, b] = [at(4, 2, 8062), at(4, 1, 8062), at(4, 3, 8062)];
  const { table, routeTo } = startRuntime("relay", self);
  routeTo(b, prefixOf(4, 7));
  table.setClusterPrefixes(1, [prefixOf(4, 9)]);
  routeTo(a, prefixOf(4, 8));
  const passes = (from, to, source = POD[4]) => {
    table.setTrust(endpointId(a), { trusted: false, ...from });
    table.setTrust(endpointId(b), { trusted: false, ...to });
    return run("from_wire", wrap(a, self, tcp(source, FAR[4]))).verdict === "redirect";
  };
  assert.equal(passes({ clusterId: 1 }, { trusted: true }), true);
  assert.equal(passes({ clusterId: 1 }, { trusted: true }, prefixOf(4, 8).address), false);
  assert.equal(passes({ clusterId: 3 }, { trusted: true }), false);
  assert.equal(passes({ clusterId: 1, transit: true }, { clusterId: 2 }), false);
  assert.equal(passes({ clusterId: 1 }, { clusterId: 2, transit: true }), false);
  assert.equal(passes({ clusterId: 1, transit: true }, { clusterId: 2, transit: true }), true);
  assert.equal(passes({ clusterId: 1, transit: true }, { clusterId: 1, transit: true }), false);
});

test("a packet in the clear cannot pass for one of an encrypted path", () => {
  const { self, server, reach, table } = startClient(6);
  const inner = { ...server, address: parseAddress("fdae:7767::2") };
  table.setTrust(endpointId(inner), { trusted: true });
  reach(inner, { mtu: 1400, proven: true });
  assert.notEqual(run("from_wire", wrap(server, self, tcp(FAR[4], POD[4]))).verdict, "drop");
  assert.equal(run("from_wire", wrap(inner, self, tcp(FAR[4], POD[4]))).verdict, "drop");
  assert.equal(dropsAt(self.port, "unknown_neighbor"), 1);
});

test("an encrypted underlay's address is refused on any other device", () => {
  const { self, server } = startClient(6, { encrypted: true });
  assert.equal(run("from_wire", wrap(server, self, tcp(FAR[4], POD[4]))).verdict, "drop");
  assert.equal(dropsAt(self.port, "unknown_neighbor"), 1);
});
