/** Which form the programs send a frame in, and whom they take one from. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { monotonicMillis } from "../../../../link/datapath/clock.ts";
import { frameForRouter, frameWithLabel, labelOf } from "../../../../link/datapath/devices/ethernet.ts";
import { FORM_NUMBERS } from "../../../../link/datapath/maps/layout.ts";
import { endpointId } from "../../../../link/protocol/neighbor/neighbor.ts";
import { buildPiece, PIECE_KINDS } from "../../../../link/wire/encap/form-probe.ts";
import { PLAIN_RANGES } from "../../../../link/wire/encap/plain.ts";
import { familyOf, parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { buildIp, parseIp } from "../../../../link/wire/ip/ip.ts";
import {
  acceptForms,
  at,
  dropsAt,
  FAR,
  frameInForm,
  macOf,
  maps,
  OWN_MAC,
  POD,
  POD_IFINDEX,
  POD_MAC,
  prefixOf,
  runRaw,
  startClient,
  startRuntime,
  tcp,
  VXLAN_HEADER,
} from "./frames.ts";

const BOTH = [4, 6];

function start(outer) {
  const runtime = startClient(outer, { ifindex: POD_IFINDEX });
  const peer = at(outer, 3, 8061);
  const neighbor = endpointId(peer);
  for (const family of BOTH) {
    runtime.routeTo(peer, prefixOf(family, 7));
    runtime.table.setGrant(monotonicMillis(), { source: prefixOf(family, 9), neighbor });
  }
  runtime.reach(peer, { proven: true });
  acceptForms(runtime);
  const prove = (plain, vxlan) => runtime.table.setForms(neighbor, [{ underlay: 0, peer, plain, vxlan }]);
  const arrive = (form, packet, from = peer, options?) =>
    runRaw("from_wire", frameInForm(form, from, runtime.self, packet, options));
  return { ...runtime, peer, neighbor, prove, arrive };
}

/** How the stack's packet leaves. */
function formOf(packet, program = "from_host", frame = frameForRouter(packet)) {
  const { verdict, bytes } = runRaw(program, frame);
  if (verdict !== "redirect") return verdict;
  if (bytes.subarray(0, packet.length).equals(packet)) return "plain";
  return { 8060: "relayed", 8061: "aero", 8063: "vxlan" }[parseIp(bytes).payload.readUInt16BE(2)];
}

function ofSize(size, source = POD[4], destination = FAR[4]) {
  const family = familyOf(source);
  const header = { family, source, destination, protocol: 253, hopLimit: 64, trafficClass: 0 };
  return buildIp(header, Buffer.alloc(size - (family === 4 ? 20 : 40)));
}

const probe = (source, destination, kind) =>
  buildPiece(
    { source, destination },
    kind,
    { nonce: Buffer.alloc(6), index: 0, count: 1 },
    Buffer.alloc(8, 1),
  );

for (const outer of BOTH) {
  for (const family of BOTH) {
    const name = `IPv${family} over IPv${outer}`;

    test(`${name}: a packet takes the first form that is proven for its family and has room`, () => {
      const { prove } = start(outer);
      const [vxlan, aero] = outer === 4 ? [1450, 1472] : [1430, 1452];
      const formsOf = (...sizes) => sizes.map((size) => formOf(ofSize(size, POD[family], FAR[family])));
      assert.deepEqual(formsOf(100), ["aero"]);
      prove([10 - family], [10 - family]);
      assert.deepEqual(formsOf(100), ["aero"]);
      prove([], BOTH);
      assert.deepEqual(formsOf(vxlan, vxlan + 1, aero, aero + 1), ["vxlan", "aero", "aero", "stack"]);
      prove(BOTH, BOTH);
      assert.deepEqual(formsOf(100, 1500, 1501), ["plain", "plain", "stack"]);
    });

    test(`${name}: with no tunnel, each node takes one hop and changes nothing else`, () => {
      const { prove, peer, arrive } = start(outer);
      prove(BOTH, []);
      const packet = tcp(POD[family], FAR[family]);
      const { mac, sourceMac, bytes } = runRaw("from_pod", frameForRouter(packet));
      assert.deepEqual([mac, sourceMac], [macOf(peer), OWN_MAC]);
      assert.deepEqual([parseIp(bytes).hopLimit, parseIp(bytes).payload], [63, parseIp(packet).payload]);
      const delivered = arrive("plain", tcp(FAR[family], POD[family]));
      assert.deepEqual([delivered.mac, parseIp(delivered.bytes).hopLimit], [POD_MAC, 63]);
    });

    test(`${name}: VXLAN framing gives each flow a source port`, () => {
      start(outer).prove([], BOTH);
      const ports = Array.from({ length: 32 }, (_, i) => {
        const packet = tcp(POD[family], FAR[family], { ports: [40_000 + 2 * i, 80] });
        const { payload } = parseIp(runRaw("from_host", frameForRouter(packet)).bytes);
        assert.deepEqual(payload.subarray(8), Buffer.concat([VXLAN_HEADER, frameForRouter(packet)]));
        return payload.readUInt16BE(0);
      });
      assert.ok(new Set(ports).size >= 30 && Math.min(...ports) >= 49_152, `${ports}`);
    });

    test(`${name}: probes pass between the wire and the Client, and a pod cannot send one`, () => {
      const { mirror, neighbor, arrive, prove } = start(outer);
      for (const [form, number] of Object.entries(FORM_NUMBERS)) {
        const label = { form: number, neighbor: mirror.numberOf(neighbor), slot: 0 };
        for (const kind of PIECE_KINDS) {
          const out = probe(POD[family], FAR[family], kind);
          assert.equal(formOf(out, "to_host", frameWithLabel(label, out)), form);
          const back = probe(prefixOf(family, 6).address, POD[family], kind);
          const { mac, sourceMac, bytes } = arrive(form, back);
          assert.deepEqual([labelOf(Buffer.concat([mac, sourceMac])), parseIp(bytes).bytes], [label, back]);
        }
      }
      prove(BOTH, BOTH);
      assert.equal(formOf(probe(POD[family], FAR[family], "udp")), "aero");
    });
  }

  test(`IPv${outer}: VXLAN framing is taken only as a neighbor's dispatcher writes it`, () => {
    const { self, server, peer, arrive } = start(outer);
    const packet = tcp(FAR[4], POD[4]);
    assert.deepEqual(arrive("vxlan", packet).mac, POD_MAC);
    assert.equal(arrive("vxlan", packet, at(outer, 5)).verdict, "drop");
    assert.equal(arrive("vxlan", packet, server).verdict, "drop");
    assert.equal(
      arrive("vxlan", packet, peer, { sourcePort: 49_151 }).verdict,
      "drop",
      "a masqueraded pod's",
    );
    assert.equal(dropsAt(self.port, "unknown_neighbor"), 3);
    for (const back of [22, 16, 1]) {
      const frame = frameInForm("vxlan", peer, self, packet);
      frame[frame.length - packet.length - back] ^= 4;
      assert.equal(runRaw("from_wire", frame).verdict, "drop");
    }
    const passingThrough = frameInForm("vxlan", peer, at(outer, 9, 8061), packet);
    assert.equal(runRaw("from_wire", passingThrough).verdict, "stack");
  });
}

test("only private addresses go with no tunnel, up to the very ends of their ranges", () => {
  const { prove, routeTo, peer, reach } = start(4);
  prove(BOTH, BOTH);
  const isPlain = (address) => {
    routeTo(peer, { address, length: 128 });
    reach(peer, { proven: true });
    return formOf(ofSize(100, POD[familyOf(address)], address)) === "plain";
  };
  // The last range of IPv4 is one that no router passes on.
  for (const { address, length } of PLAIN_RANGES.filter((it) => it.address !== parseAddress("240.0.0.0"))) {
    const end = address + (1n << BigInt(128 - length));
    assert.deepEqual([address - 1n, address, end - 1n, end].map(isPlain), [false, true, true, false]);
  }
});

test("a path whose MTU is not measured has no form, since none can be fragmented", () => {
  const { prove, reach, peer } = start(4);
  prove(BOTH, BOTH);
  reach(peer, { proven: true, mtu: 1280 });
  assert.equal(formOf(ofSize(100)), "aero");
});

test("a frame with no tunnel is the link's only if a neighbor sent it to us, between two addresses of the link", () => {
  const { self, server, peer, arrive, set } = start(4);
  set({ kind: "outside", prefix: parsePrefix("0.0.0.0/0") });
  const [packet, other] = [tcp(FAR[4], POD[4]), parseAddress("10.1.0.1")];
  assert.deepEqual(arrive("plain", packet).mac, POD_MAC);
  const flooded = frameInForm("plain", peer, self, packet).fill(2, 0, 1);
  const leftAlone = [
    arrive("plain", packet, at(4, 5)),
    arrive("plain", packet, server),
    arrive("plain", tcp(other, POD[4])),
    arrive("plain", tcp(FAR[4], other)),
    runRaw("from_wire", flooded),
  ];
  assert.deepEqual(
    leftAlone.map(({ verdict }) => verdict),
    Array(5).fill("stack"),
  );
});

test("what a neighbor may not send goes to the Client, which is told who sent it", () => {
  const { arrive, mirror, neighbor } = start(4);
  for (const form of ["plain", "vxlan"]) {
    const { mac, sourceMac } = arrive(form, tcp(prefixOf(4, 8).address, POD[4]));
    assert.equal(labelOf(Buffer.concat([mac, sourceMac])).neighbor, mirror.numberOf(neighbor));
  }
});

test("no form is taken from an address that others share", () => {
  const { arrive, table, neighbor, peer } = start(4);
  table.setForms(neighbor, [{ underlay: 0, peer, plain: [], vxlan: [], isShared: true }]);
  const verdicts = ["plain", "vxlan"].map((form) => arrive(form, tcp(FAR[4], POD[4])).verdict);
  assert.deepEqual(verdicts, ["stack", "drop"]);
});

test("a MAC address that two neighbors have identifies neither", () => {
  const runtime = start(4);
  const { arrive, routeTo, peer, table, mirror, neighbor } = runtime;
  acceptForms(runtime, () => macOf(peer));
  routeTo(at(4, 4, 8061), prefixOf(4, 8));
  assert.equal(arrive("plain", tcp(FAR[4], POD[4])).verdict, "stack");
  assert.match(mirror.forms.whyNotPlain(mirror.numberOf(neighbor), 0), /same MAC/);
  table.deleteRoute(prefixOf(4, 8));
  assert.deepEqual(arrive("plain", tcp(FAR[4], POD[4])).mac, POD_MAC);
});

test("one node can be a neighbor on two links, and each keeps to its own addresses", () => {
  const { arrive, peer } = start(4);
  const self = at(4, 1, 8071);
  const second = startRuntime("client", self, { ifindex: POD_IFINDEX });
  const [near, far] = [parsePrefix("10.9.0.1/32"), parsePrefix("10.9.0.2/32")];
  const mac = Buffer.from("020000000071", "hex");
  second.set({ kind: "local", prefix: near, attachment: { kind: "pod", ifindex: 9, mac } });
  second.routeTo({ ...peer, port: 8071 }, far);
  acceptForms({ ...second, self });
  assert.deepEqual(arrive("plain", tcp(far.address, near.address)).mac, mac);
  assert.equal(arrive("plain", tcp(far.address, POD[4])).verdict, "stack");
  maps.removeRole(self.port);
  assert.equal(arrive("plain", tcp(far.address, near.address)).verdict, "stack");
  assert.deepEqual(arrive("plain", tcp(FAR[4], POD[4])).mac, POD_MAC);
});

test("a restarted Client reads its forms back, and a link that has them no more leaves nothing", () => {
  const { prove, reread, peer, mirror, arrive } = start(4);
  prove([6], BOTH);
  assert.deepEqual(
    reread().neighbors.flatMap(({ forms = [] }) => forms),
    [{ underlay: 0, peer, plain: [6], vxlan: BOTH }],
  );
  mirror.supportForms({ isOn: false });
  assert.deepEqual([maps.forms().keys(), maps.plainSenders().keys()], [[], []]);
  assert.deepEqual([formOf(ofSize(100)), arrive("plain", tcp(FAR[4], POD[4])).verdict], ["aero", "stack"]);
});
