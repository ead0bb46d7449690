import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Inbox, LIMITS } from "../../../../link/runtime/inbox.ts";
import { buildFragments } from "../../../../link/wire/aero/aero-header.ts";
import { parseAddress } from "../../../../link/wire/ip/address.ts";
import { buildUnreachable } from "../../../../link/wire/ip/icmp-error.ts";
import { parseIp } from "../../../../link/wire/ip/ip.ts";
import { buildNd } from "../../../../link/wire/nd/nd.ts";

const linkLocal = parseAddress("fe80::1");
const ENDS = { source: linkLocal, destination: linkLocal, target: linkLocal, options: {} };
const PROBE = buildNd({ ...ENDS, kind: "solicitation" });
const [FRAGMENT] = buildFragments(Buffer.alloc(9000, 0x60), 1, 1400);
const from = (host, payload) => ({ peer: { address: BigInt(host), port: 8061 }, payload });

function setUp() {
  let drops = 0;
  const inbox = new Inbox(() => drops++);
  const add = (host, payload, neighbor, item, now = 0) => {
    const before = drops;
    inbox.add(now, from(host, payload), neighbor, item);
    return drops === before;
  };
  return {
    inbox,
    add,
    drops: () => drops,
    drain: (now = 0) => Array.from({ length: 50_000 }, () => inbox.take(now)).filter(Boolean),
    /** Gives the bytes that were taken in. */
    flood: (count, senderOf) =>
      Array.from({ length: count }, (_, i) => add(i, FRAGMENT, senderOf(i), "flood")).filter(Boolean).length *
      FRAGMENT.length,
  };
}

test("a neighbor's flood is cut short, and holds up neither another neighbor nor its own probes", () => {
  const { add, flood, drain } = setUp();
  assert.ok(flood(10_000, () => "loud") <= LIMITS.neighborQueueBytes);
  add(1, FRAGMENT, "quiet", "data");
  add(2, PROBE, "loud", "probe");
  assert.deepEqual(drain().slice(0, 4), ["flood", "data", "probe", "flood"]);
});

test("a node's probes do not wait behind the Predirects and errors that one of its pods sets off", () => {
  const { add, drain } = setUp();
  const predirect = buildNd({ ...ENDS, kind: "predirect", prefixLength: 64, subject: linkLocal });
  const error = buildUnreachable(0n, "address", parseIp(PROBE));
  for (let i = 0; i < 100; i++) add(1, i % 2 ? predirect : error, "node", "prompted");
  add(1, PROBE, "node", "probe");
  assert.deepEqual(drain().slice(0, 3), ["prompted", "probe", "prompted"]);
});

test("a stranger gains nothing by making up addresses", () => {
  const { add, flood, drain } = setUp();
  assert.ok(flood(20_000, () => undefined) <= LIMITS.unknownQueues * LIMITS.unknownQueueBytes);
  add(1, PROBE, "quiet", "probe");
  assert.ok(
    drain()
      .slice(0, LIMITS.unknownQueues + 1)
      .includes("probe"),
  );
});

test("many floods together leave room for a quiet neighbor, and nothing exceeds the total", () => {
  const { add, flood, drain } = setUp();
  const bytes = flood(50_000, (i) => `loud ${i % 20}`);
  assert.ok(add(1, PROBE, "quiet", "probe"));
  assert.ok(bytes + flood(50_000, (i) => `one of many ${i}`) <= LIMITS.totalBytes);
  drain();
  assert.equal(
    flood(50_000, (i) => `loud ${i % 20}`),
    bytes,
  );
});

test("a control message that has waited too long is dropped and counted, and data is not", () => {
  const { add, drain, drops } = setUp();
  add(1, PROBE, "a", "stale");
  add(1, FRAGMENT, "a", "data");
  add(1, PROBE, "a", "fresh", 1);
  assert.deepEqual([drain(LIMITS.controlWaitMs + 1), drops()], [["data", "fresh"], 1]);
});

test("each sender's datagrams come out once, in their order", () => {
  const property = fc.property(fc.array(fc.option(fc.nat(3)), { size: "medium" }), (steps) => {
    const { inbox, add } = setUp();
    const [added, taken] = [[], []];
    for (const [serial, sender] of steps.entries()) {
      if (sender === null) taken.push(inbox.take(0));
      else if (add(sender, FRAGMENT, `n${sender}`, { sender, serial })) added.push({ sender, serial });
    }
    while (!inbox.isEmpty) taken.push(inbox.take(0));
    const bySender = (items) => items.filter(Boolean).toSorted((a, b) => a.sender - b.sender);
    assert.deepEqual(bySender(taken), bySender(added));
  });
  fc.assert(property, { seed: 1 });
});
