import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Inbox, LIMITS } from "../../../../link/runtime/inbox.ts";
import { buildFragments } from "../../../../link/wire/aero/aero-header.ts";
import { innerSource } from "../../../../link/wire/inner-source.ts";
import { parseAddress } from "../../../../link/wire/ip/address.ts";
import { buildUnreachable } from "../../../../link/wire/ip/icmp-error.ts";
import { buildIp, parseIp } from "../../../../link/wire/ip/ip.ts";
import { buildNd } from "../../../../link/wire/nd/nd.ts";
import { buildOalPacket } from "../../../../link/wire/omni/oal/oal-packet.ts";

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

for (const [protocol, cut] of Object.entries({
  aero: (packet) => buildFragments(packet, 1, 1400),
  omni: (packet) =>
    buildOalPacket(
      { form: "compressed", source: 1n, destination: 2n, index: 1, nextHeader: 41, identification: 1 },
      packet,
      1400,
    ),
})) {
  for (const family of [4, 6]) {
    test(`on ${protocol}, one IPv${family} pod's flood leaves room and turns for the fragments of another beside it`, () => {
      const { inbox, drain } = setUp();
      const send = (pod, host) => {
        const source = parseAddress(family === 4 ? `10.0.0.${pod}` : `fd00:0:0:${pod}::${host}`);
        for (const payload of cut(
          buildIp(
            { family, source, destination: source, protocol: 17, hopLimit: 64, trafficClass: 0 },
            Buffer.alloc(1460),
          ),
        ))
          inbox.add(0, from(1, payload), "node", `pod ${pod}`, innerSource(protocol, payload));
      };
      for (let host = 1; host < 4_000; host++) send(1, host);
      send(2, 1);
      const taken = drain();
      assert.ok(taken.length < 4_000);
      assert.deepEqual(taken.slice(0, 5), ["pod 1", "pod 2", "pod 1", "pod 2", "pod 1"]);
    });
  }
}

test("a neighbor that makes up pods gains few bytes, and no turns", () => {
  const { inbox, add, drain } = setUp();
  for (let pod = 0; pod < 10_000; pod++) inbox.add(0, from(1, FRAGMENT), "loud", "flood", `${pod}`);
  add(2, FRAGMENT, "quiet", "data");
  const taken = drain();
  assert.equal(taken[1], "data");
  assert.ok(taken.length * FRAGMENT.length <= LIMITS.neighborQueueBytes + LIMITS.quietPodsBytes);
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
