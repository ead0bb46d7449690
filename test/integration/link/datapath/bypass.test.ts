/** Which packets the programs carry past the stack on conntrack's word, and what they make of them. */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import fc from "fast-check";
import { frameForRouter } from "../../../../link/datapath/devices/ethernet.ts";
import { FLOW_MARKS } from "../../../../link/datapath/maps/marks.ts";
import { loadObject } from "../../../../link/datapath/maps/pins.ts";
import { native } from "../../../../link/datapath/native.ts";
import { parseAddress } from "../../../../link/wire/ip/address.ts";
import { buildIp, PROTOCOL } from "../../../../link/wire/ip/ip.ts";
import { buildUdp } from "../../../../link/wire/ip/udp.ts";
import {
  conntrack,
  establish,
  FAR,
  FAST,
  POD,
  POD_MAC,
  run,
  startClient,
  TCP,
  tcp,
  unwrap,
  wrap,
} from "./frames.ts";

// The kernel gives an entry a translation only where there is a NAT chain.
execFileSync("nft", ["add table inet t; add chain inet t c { type nat hook prerouting priority 0; }"]);

const SERVICE = { 4: parseAddress("10.96.0.1"), 6: parseAddress("fd00:96::1") };
let lastPort = 1000;

/** Opens a flow from the pod with this mark, and gives whether a segment with these flags is carried out and back. */
function carried({ self, server }, { mark = FAST, flags = TCP.ack, tracked = true } = {}) {
  const port = ++lastPort;
  const out = tcp(POD[6], FAR[6], { ports: [port, 80], flags, tracked: false });
  const back = tcp(FAR[6], POD[6], { ports: [80, port], flags, tracked: false });
  if (tracked) establish(out, { mark });
  const [left, arrived] = [
    run("from_pod", out).verdict === "redirect",
    run("from_wire", wrap(server, self, back)).mac.equals(POD_MAC),
  ];
  assert.equal(left, arrived, "both directions");
  return left;
}

test("only a flow that our forward chain has marked is carried, and never its SYN, FIN or RST", () => {
  const client = startClient(4);
  assert.equal(carried(client), true);
  assert.equal(carried(client, { tracked: false }), false);
  for (const mark of [0, FLOW_MARKS.ours, FLOW_MARKS.fast, FAST | 0x80])
    assert.equal(carried(client, { mark }), false);
  for (const flag of [TCP.syn, TCP.fin, TCP.rst])
    assert.equal(carried(client, { flags: TCP.ack | flag }), false);
});

test("a selected pod's flow is carried while the rules that admitted it stand, and a shaped pod's never", () => {
  const client = startClient(4);
  const judged = (generation) => ({ mark: generation * 2 ** FLOW_MARKS.generationShift + FAST });
  client.attach(["policy"]);
  assert.equal(carried(client, judged(0)), false, "before there have been any rules");
  conntrack.generation = 0x9001;
  assert.deepEqual(
    [0, 0x9000, 0x9001].map((it) => carried(client, judged(it))),
    [false, false, true],
  );
  for (const reasons of [["shaping"], ["subnet"], ["policy", "shaping"]]) {
    client.attach(reasons);
    assert.equal(carried(client, judged(0x9001)), false, reasons.join());
  }
});

function udp(family, source, destination, [sourcePort, destinationPort], payload) {
  const header = { family, source, destination, protocol: PROTOCOL.udp };
  return buildIp(
    { ...header, hopLimit: 64, trafficClass: 0 },
    buildUdp(header, { sourcePort, destinationPort, payload }),
  );
}

test("a Service's translation is applied and undone, with right checksums", () => {
  const { self, server } = startClient(4);
  const inputs = [
    fc.constantFrom(4, 6),
    fc.integer({ min: 1, max: 65_535 }),
    fc.uint8Array({ maxLength: 40 }),
    fc.boolean(),
  ];
  const property = fc.property(...inputs, (family, target, bytes, isTcp) => {
    const port = ++lastPort;
    const build = (source, destination, ports) =>
      isTcp
        ? tcp(source, destination, { ports, tracked: false })
        : udp(family, source, destination, ports, Buffer.from(bytes));
    const call = establish(build(POD[family], SERVICE[family], [port, 53]), {
      backend: { destination: FAR[family], destinationPort: target },
    });
    const essence = ({ source, destination, payload }) => [source, destination, payload];
    const expected = (...ends) => [ends[0], ends[1], build(...ends).subarray(family === 4 ? 20 : 40)];
    assert.deepEqual(
      essence(unwrap(run("from_pod", call).packet)),
      expected(POD[family], FAR[family], [port, target]),
    );
    const answer = run("from_wire", wrap(server, self, build(FAR[family], POD[family], [target, port])));
    assert.deepEqual(essence(answer.packet), expected(SERVICE[family], POD[family], [53, port]));
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a UDP datagram with no checksum is given none", () => {
  startClient(4);
  const call = udp(4, POD[4], SERVICE[4], [++lastPort, 53], Buffer.from("query")).fill(0, 26, 28);
  const sent = unwrap(
    run("from_pod", establish(call, { backend: { destination: FAR[4], destinationPort: 5353 } })).packet,
  );
  assert.deepEqual([sent.payload.readUInt16BE(2), sent.payload.readUInt16BE(6)], [5353, 0]);
});

test("the programs for a kernel without conntrack's functions leave every flow to the stack", () => {
  startClient(4);
  const programs = loadObject("dispatcher-without-conntrack.bpf.o");
  const frame = frameForRouter(tcp(POD[4], FAR[4]));
  const [TO_STACK, REDIRECT] = [-1, 7];
  assert.deepEqual(
    ["from_pod", "from_host"].map((name) => native.bpfRun(programs[name], frame, Buffer.alloc(2048))),
    [TO_STACK, REDIRECT],
  );
});
