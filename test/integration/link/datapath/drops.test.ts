/** Every packet that an eBPF program drops shows in a counter. */
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { machine } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import fc from "fast-check";
import { Registry } from "prom-client";
import { frameForRouter } from "../../../../link/datapath/devices/ethernet.ts";
import { Dispatcher } from "../../../../link/datapath/dispatcher.ts";
import { NO_ROLE } from "../../../../link/datapath/maps/layout.ts";
import { measure, measureNodeDrops } from "../../../../link/runtime/metrics.ts";
import { parseAddress } from "../../../../link/wire/ip/address.ts";
import { at, dropsAt, FAR, maps, POD, POD_IFINDEX, runRaw, startClient, tcp, wrap } from "./frames.ts";

const SOURCES = join(import.meta.dirname, "../../../../link/datapath/bpf");
const dispatcherSource = readFileSync(join(SOURCES, "dispatcher.c"), "utf8");
const PROGRAMS = [...dispatcherSource.matchAll(/SEC\("tc"\)\s+int (\w+)/g)].map(([, name]) => name);
const LINK_PROGRAMS = ["from_host", "from_segmentation_device", "from_gro_device"];

// The maps exist already, and have no counters for the node: that is how the last release leaves them.
Dispatcher.install();

const allDrops = () =>
  maps.counters
    .keys(() => true)
    .flatMap((key) => maps.counters.getCopies(key))
    .flatMap(({ drops }) => drops)
    .reduce((sum, count) => sum + count, 0);

function assertDropped(program, packet, port, reason, frame = frameForRouter(packet)) {
  const [before, allBefore] = [dropsAt(port, reason), allDrops()];
  assert.equal(runRaw(program, frame).verdict, "drop", program);
  assert.deepEqual([dropsAt(port, reason) - before, allDrops() - allBefore], [1, 1], `${program}: ${reason}`);
}

test("what comes by a device that belongs to no link is counted for the node", () => {
  const { self } = startClient(4);
  const programs = ["from_pod", ...LINK_PROGRAMS];
  maps.roles.delete({ value: self.port });
  for (const program of programs) assertDropped(program, tcp(POD[4], FAR[4]), NO_ROLE, "unattached");
  maps.attachments.delete({ value: POD_IFINDEX });
  for (const program of programs) assertDropped(program, tcp(POD[4], FAR[4]), NO_ROLE, "unattached");
});

test("link-local and malformed packets on a link's own devices are counted for that link", () => {
  const { self } = startClient(4);
  const cutShort = tcp(POD[4], FAR[4]).subarray(0, 30);
  for (const program of LINK_PROGRAMS) {
    assertDropped(program, tcp(parseAddress("fe80::2"), parseAddress("ff02::2")), self.port, "link_local");
    assertDropped(program, cutShort, self.port, "malformed");
  }
});

test("what comes out of WireGuard for another of the node's ports is counted for the node", () => {
  const { server } = startClient(6, { encrypted: true });
  assertDropped(
    "from_encrypted_wire",
    wrap(server, at(6, 1, 53), tcp(FAR[4], POD[4])),
    NO_ROLE,
    "unsupported",
  );
});

test("a drop for a role that has no counters yet is counted for the node", () => {
  const { self } = startClient(4);
  maps.counters.delete({ value: self.port });
  assertDropped("from_pod", tcp(FAR[4], POD[4]), NO_ROLE, "forged_source");
});

test("whatever the program and the packet, the counters rise by one exactly when it is dropped", () => {
  const { self, server } = startClient(4);
  const addresses = {
    4: [POD[4], FAR[4], parseAddress("224.0.0.1")],
    6: [POD[6], FAR[6], parseAddress("ff02::2")],
  };
  const packets = fc
    .constantFrom(4, 6)
    .chain((family) => fc.tuple(fc.constantFrom(...addresses[family]), fc.constantFrom(...addresses[family])))
    .map(([source, destination]) => tcp(source, destination));
  const edits = fc.array(fc.tuple(fc.integer({ min: 1, max: 39 }), fc.nat(255)), { maxLength: 2 });
  const verdicts = new Set();
  const inputs = [fc.constantFrom(...PROGRAMS), packets, fc.boolean(), edits, fc.boolean()];
  const property = fc.property(...inputs, (program, inner, isWrapped, changes, isAttached) => {
    if (isAttached) maps.attachments.set({ value: POD_IFINDEX }, { rolePort: self.port });
    else maps.attachments.delete({ value: POD_IFINDEX });
    const packet = isWrapped ? wrap(server, self, inner) : Buffer.from(inner);
    for (const [position, value] of changes) packet[position] = value;
    const before = allDrops();
    const { verdict } = runRaw(program, frameForRouter(packet));
    assert.equal(allDrops() - before, Number(verdict === "drop"));
    verdicts.add(verdict);
  });
  fc.assert(property, { seed: 1, numRuns: 1_000 });
  assert.ok(["drop", "stack", "redirect"].every((verdict) => verdicts.has(verdict)));
});

test("the node's drops are in the metrics", async () => {
  const { table } = startClient(4);
  const registry = new Registry();
  const labels = { link: "default", role: "client" };
  const tallies = () => ({ kernel: [], userspace: [] });
  measure(registry, { labels, table, tallies, sessionCount: () => 0, readings: () => ({}) });
  measureNodeDrops(registry, () => maps.counters.getCopies({ value: NO_ROLE }));
  maps.attachments.delete({ value: POD_IFINDEX });
  assertDropped("from_pod", tcp(POD[4], FAR[4]), NO_ROLE, "unattached");
  const series = 'aerolink_drops_total{link="",role="node",path="kernel",reason="unattached"}';
  assert.ok((await registry.metrics()).includes(`${series} ${dropsAt(NO_ROLE, "unattached")}\n`));
});

test("a program that drops without counting does not compile", () => {
  const complaintsAbout = (body) => {
    const flags = ["-target", "bpf", "-fsyntax-only", "-Wall", "-Werror", "-I", SOURCES, "-xc", "-"];
    const input = `${dispatcherSource}\nint added(struct __sk_buff *skb) { ${body} }\n`;
    return spawnSync("clang", [...flags, "-idirafter", `/usr/include/${machine()}-linux-gnu`], {
      input,
      encoding: "utf8",
    }).stderr;
  };
  assert.equal(complaintsAbout("return drop(skb, NO_ROLE, DROP_LIMIT);"), "");
  assert.match(complaintsAbout("return TC_ACT_SHOT;"), /poisoned/);
  assert.match(complaintsAbout("drop(skb, NO_ROLE, DROP_LIMIT); return PASS;"), /ignoring return value/);
});
