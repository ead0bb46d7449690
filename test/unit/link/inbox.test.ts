import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { INBOX_LIMITS, Inbox } from "../../../link/runtime/inbox.ts";
import { parseAddress } from "../../../link/wire/address.ts";
import { buildFragments } from "../../../link/wire/aero-header.ts";
import { buildNd } from "../../../link/wire/nd.ts";

const linkLocal = parseAddress("fe80::1");
const PROBE = buildNd({
  kind: "solicitation",
  source: linkLocal,
  destination: linkLocal,
  target: linkLocal,
  options: {},
});
const [FRAGMENT] = buildFragments(Buffer.alloc(9000, 0x60), 1, 1400);
const from = (host, payload) => ({ peer: { address: BigInt(host), port: 8061 }, payload });

function drain(inbox) {
  const items = [];
  while (!inbox.isEmpty) items.push(inbox.take());
  return items;
}

/** Returns the bytes that it took. */
function flood(inbox, count, senderOf) {
  const taken = Array.from({ length: count }, (_, i) => inbox.add(from(i, FRAGMENT), senderOf(i), "flood"));
  return taken.filter(Boolean).length * FRAGMENT.length;
}

test("a neighbor's flood is cut short, and holds up neither another neighbor nor its own probes", () => {
  const inbox = new Inbox();
  assert.ok(flood(inbox, 10_000, () => "loud") <= INBOX_LIMITS.neighborLaneBytes);
  assert.ok(inbox.add(from(1, FRAGMENT), "quiet", "data"));
  assert.ok(inbox.add(from(2, PROBE), "loud", "probe"));
  assert.deepEqual(drain(inbox).slice(0, 4), ["flood", "data", "probe", "flood"]);
});

test("a stranger gains nothing by making up addresses", () => {
  const inbox = new Inbox();
  const { strangerLanes, strangerLaneBytes } = INBOX_LIMITS;
  assert.ok(flood(inbox, 20_000, () => undefined) <= strangerLanes * strangerLaneBytes);
  assert.ok(inbox.add(from(1, PROBE), "quiet", "probe"));
  assert.ok(drain(inbox).indexOf("probe") <= strangerLanes);
});

test("many floods together leave room for a quiet neighbor, and nothing exceeds the total", () => {
  const inbox = new Inbox();
  const bytes = flood(inbox, 50_000, (i) => `loud ${i % 20}`);
  assert.ok(inbox.add(from(1, PROBE), "quiet", "probe"));
  assert.ok(bytes + flood(inbox, 50_000, (i) => `one of many ${i}`) <= INBOX_LIMITS.totalBytes);
  drain(inbox);
  assert.equal(
    flood(inbox, 50_000, (i) => `loud ${i % 20}`),
    bytes,
  );
});

test("each sender's datagrams come out once, in their order", () => {
  const property = fc.property(fc.array(fc.option(fc.nat(3)), { size: "medium" }), (steps) => {
    const inbox = new Inbox();
    const [added, taken] = [[], []];
    for (const [serial, sender] of steps.entries()) {
      if (sender === null) taken.push(inbox.take());
      else if (inbox.add(from(sender, FRAGMENT), `n${sender}`, { sender, serial }))
        added.push({ sender, serial });
    }
    const bySender = (items) => items.filter(Boolean).toSorted((a, b) => a.sender - b.sender);
    assert.deepEqual(bySender([...taken, ...drain(inbox)]), bySender(added));
  });
  fc.assert(property, { seed: 1 });
});
