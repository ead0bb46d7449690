/** The eBPF path of the tunnel family, held against the slow path. */
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import fc from "fast-check";
import { monotonicMillis } from "../../../../link/datapath/clock.ts";
import { frameForRouter } from "../../../../link/datapath/devices/ethernet.ts";
import { templateOf } from "../../../../link/encap/table.ts";
import { endpointId } from "../../../../link/protocol/neighbor/neighbor.ts";
import { ConfiguredTunnel } from "../../../../link/protocol/tunnel/tunnel.ts";
import { syncListeners } from "../../../../link/runtime/mirror/formats.ts";
import { mirrorTunnel } from "../../../../link/runtime/tunnels/kernel-tunnel.ts";
import { parseIp } from "../../../../link/wire/ip/ip.ts";
import {
  at,
  FAR,
  maps,
  POD,
  POD_IFINDEX,
  POD_MAC,
  prefixOf,
  runRaw,
  startClient,
  startRuntime,
  tcp,
} from "./frames.ts";

const FIXED = [
  { type: "ip-in-ip" },
  { type: "ip-in-udp", entropy: false },
  { type: "gre-in-udp", gre: { key: 42 } },
  { type: "mpls-in-udp", mpls: { labels: [16, 17, 18] } },
  { type: "gue", gue: { group: 7, security: "cookie" }, secret: Buffer.alloc(16, 5) },
];
const flows = fc.tuple(fc.constantFrom(4, 6), fc.nat(65_535), fc.nat(255));
const forFlows = (check) =>
  fc.assert(
    fc.property(flows, (flow) => check(...flow)),
    { seed: 1, numRuns: 100 },
  );
const run = (program, packet) => runRaw(program, frameForRouter(packet));

function endOf(encapsulation, self, peer) {
  const identity = {
    encapsulation,
    local: self.address,
    far: { kind: "endpoint", address: peer.address },
    mtu: 1500,
    firstHopMtu: 1500,
  };
  const tunnel = new ConfiguredTunnel(identity, { randomBytes, wallClock: Date.now });
  tunnel.start(0);
  return tunnel;
}

/** As the kernel writes it, which has no UDP checksum over IPv6 either. */
function wrapped(tunnel, packet) {
  const outer = parseIp(tunnel.send(0, Buffer.from(packet))[0].payload);
  if (outer.protocol === 17) outer.payload.writeUInt16BE(0, 6);
  return outer.bytes;
}

for (const outer of [4, 6]) {
  for (const format of FIXED) {
    const [name, peer] = [`IPv${outer}, ${format.type}`, at(outer, 3, 8061)];

    test(`${name}: a Client sends the slow path's bytes, and takes only those`, () => {
      const { self, table, routeTo, reach } = startClient(outer);
      for (const family of [4, 6]) {
        routeTo(peer, prefixOf(family, 7));
        table.setGrant(monotonicMillis(), { source: prefixOf(family, 9), neighbor: endpointId(peer) });
      }
      reach(peer, { proven: true });
      table.setFormat(endpointId(peer), templateOf(format, "outbound"));
      syncListeners(maps, { rolePort: self.port, device: 0 }, [
        { local: self.address, template: templateOf(format, "inbound") },
      ]);
      const [near, far] = [endOf(format, self, peer), endOf(format, peer, self)];
      forFlows((family, port, trafficClass) => {
        const sent = parseIp(
          run("from_pod", tcp(POD[family], FAR[family], { ports: [port, 80], trafficClass })).bytes,
        ).bytes;
        assert.deepEqual(sent, wrapped(near, sent.subarray(family === 4 ? -40 : -60)));
        const { mac, bytes } = run(
          "from_wire",
          wrapped(far, tcp(FAR[family], POD[family], { ports: [80, port] })),
        );
        assert.deepEqual([mac, parseIp(bytes).source], [POD_MAC, FAR[family]]);
      });

      const good = wrapped(far, tcp(FAR[4], POD[4]));
      const end = good.length - 40;
      for (let place = end - templateOf(format, "inbound").mask.length; place < end; place++) {
        const isTtl = format.mpls && (end - place) % 4 === 1;
        const changed = Buffer.from(good).fill(good[place] ^ 0x10, place, place + 1);
        assert.equal(run("from_wire", changed).verdict, isTtl ? "redirect" : "stack", `byte ${place}`);
      }
      assert.notEqual(
        run("from_wire", wrapped(endOf(format, at(outer, 5), self), tcp(FAR[4], POD[4]))).verdict,
        "redirect",
      );
      assert.notEqual(run("from_wire", wrapped(far, tcp(POD[4], POD[4]))).verdict, "redirect");
    });

    test(`${name}: a configured tunnel does the same, within its ranges`, () => {
      const self = at(outer, 2, 8062);
      startRuntime("relay", self);
      const [near, far] = [endOf(format, self, peer), endOf(format, peer, self)];
      near.ranges = {
        sources: [4, 6].map((it) => prefixOf(it, 7)),
        destinations: [4, 6].map((it) => prefixOf(it, 9)),
      };
      const route = {
        kind: "route",
        source: self.address,
        nextHop: peer.address,
        link: { index: 5, ethernet: true },
      };
      assert.ok(mirrorTunnel(maps, { rolePort: self.port, device: POD_IFINDEX }, near, route, []));
      forFlows((family, port, trafficClass) => {
        const [out, back] = [
          tcp(POD[family], FAR[family], { ports: [port, 80], trafficClass }),
          tcp(FAR[family], POD[family]),
        ];
        assert.deepEqual(parseIp(run("into_tunnel", out).bytes).bytes, wrapped(near, out));
        assert.deepEqual(parseIp(run("from_wire", wrapped(far, back)).bytes).bytes, back);
      });
      for (const packet of [tcp(POD[6], POD[6]), tcp(FAR[6], FAR[6])])
        assert.equal(run("from_wire", wrapped(far, packet)).verdict, "stack");
      maps.removeTunnel(POD_IFINDEX);
      assert.equal(run("from_wire", wrapped(far, tcp(FAR[4], POD[4]))).verdict, "stack");
    });
  }
}
