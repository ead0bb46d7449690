import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { MAX_HANDOVER_FLOWS } from "../../../../../api/limits.ts";
import { decodeFlows, encodeFlows, flowsToMove } from "../../../../../cni/agent/conntrack/claim-flows.ts";
import { contains, parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";

const CLAIM = ["10.0.0.0/30", "fd00:1::/64"].map(parsePrefix);

/** Each tuple is `SOURCE PORT DESTINATION PORT`. */
function flow(original, reply, more = {}) {
  const tuple = (text) => {
    const [source, sourcePort, destination, destinationPort] = text.split(" ");
    return {
      source: parseAddress(source),
      destination: parseAddress(destination),
      sourcePort: Number(sourcePort),
      destinationPort: Number(destinationPort),
    };
  };
  return { protocol: 6, original: tuple(original), reply: tuple(reply), seconds: 100, ...more };
}

const moved = (...flows) => decodeFlows(encodeFlows(flowsToMove(flows, CLAIM)), CLAIM);
const toService = flow("fd00:1::5 4000 fd00:96::1 80", "fd00:2::1 8080 fd00:1::5 4000");
const called = flow("10.0.9.9 4000 10.0.0.1 8080", "10.0.0.1 8080 10.0.9.9 4000");

test("a workload's own calls keep their translation, and calls to it move as they reached it", () => {
  const throughService = flow("10.0.9.9 4000 10.96.0.1 80", "10.0.0.1 8080 10.0.9.9 4000");
  const throughNodePort = flow("192.0.2.9 5000 192.0.2.1 30080", "10.0.0.1 8080 10.0.9.9 4000");
  assert.deepEqual(moved(toService, called, throughService, throughNodePort), [
    toService,
    called,
    called,
    called,
  ]);
});

test("masqueraded and closed connections stay behind", () => {
  const masqueraded = flow("10.0.0.1 4000 192.0.2.9 80", "192.0.2.9 80 192.0.2.1 4000");
  assert.deepEqual(moved(masqueraded, { ...called, closed: true }, { ...called, protocol: 1 }), []);
});

test("of too many, those that could not resume by themselves go first, and the list fits the claim's status", () => {
  const flows = flowsToMove(
    [{ ...toService, protocol: 17 }, ...new Array(MAX_HANDOVER_FLOWS).fill(called), toService],
    CLAIM,
  );
  assert.deepEqual([flows.length, flows[0], flows.at(-1)], [MAX_HANDOVER_FLOWS, toService, called]);
  assert.equal(encodeFlows(flows).length, 80 * MAX_HANDOVER_FLOWS);
  assert.throws(() => decodeFlows(encodeFlows([...flows, called]), CLAIM), /no list of up to 8192/);
});

test("a list with another pod's connection is refused", () => {
  for (const planted of [
    flow("10.0.9.9 4000 10.0.8.8 80", "10.0.8.8 80 10.0.9.9 4000"),
    flow("10.0.9.9 4000 10.96.0.10 53", "10.0.0.1 53 10.0.9.9 4000"),
    flow("10.0.9.9 4000 10.0.0.1 80", "10.0.8.8 80 10.0.9.9 4000"),
  ])
    assert.throws(() => decodeFlows(encodeFlows([called, planted]), CLAIM), /connection 1 does not belong/);
});

test("a damaged list is refused with a cause, or has only the claim's connections", () => {
  const bytes = Buffer.from(encodeFlows([toService, called]), "base64");
  const damage = fc.array(fc.tuple(fc.nat(bytes.length - 1), fc.nat(255)), { maxLength: 4 });
  fc.assert(
    fc.property(damage, fc.constantFrom(0, 0, 0, 1, 60), (changes, cut) => {
      const damaged = Buffer.from(bytes);
      for (const [at, value] of changes) damaged[at] = value;
      let flows = [];
      try {
        flows = decodeFlows(damaged.subarray(cut).toString("base64"), CLAIM);
      } catch (error) {
        assert.match(error.message, /connection/);
      }
      for (const { original, reply, seconds } of flows) {
        assert.ok(CLAIM.some((it) => contains(it, original.source) || contains(it, reply.source)));
        assert.ok(seconds <= 432_000);
      }
    }),
    { seed: 1, numRuns: 500 },
  );
});
