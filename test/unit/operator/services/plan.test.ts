import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { contains, parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { planExport } from "../../../../operator/services/export.ts";
import { judgeImport, servicesOf, slicesOf } from "../../../../operator/services/import.ts";
import { merge } from "../../../../operator/services/merge.ts";
import { endpointsOf, MAX_ENDPOINTS, parseOffer } from "../../../../operator/services/offer.ts";
import { readDocument } from "../../../../operator/services/sources.ts";
import { endpoint, offer } from "../../../support/fixtures/offers.ts";

const SEEDED = { seed: 1645, numRuns: 300 };
const OWNER = { name: "web", namespace: "shop", uid: "1" };

const source = (name, fields = {}, joined = [4, 6]) => ({
  identity: name,
  name,
  offer: offer(fields),
  joined,
  reachable: true,
});
const port = (name, number) => ({ name, protocol: "TCP", port: number });

function exportOf(slices, pods = {}, spec = {}) {
  return planExport({
    serviceExport: { metadata: { ...OWNER, creationTimestamp: "2026-01-01T00:00:00Z" }, spec },
    service: { metadata: OWNER, spec: { ipFamilies: ["IPv4"], ports: [port("http", 80)] } },
    slices: slices.map((endpoints) => ({ ports: [port("http", 8080)], endpoints })),
    pod: (name) => pods[name] && { status: { podIPs: pods[name].map((ip) => ({ ip })) } },
    prefixes: ["10.244.0.0/16", "fd00:a::/40"].map(parsePrefix),
  });
}

test("a pod is offered once, and an address outside the link stays at home", () => {
  const targetRef = { kind: "Pod", name: "a" };
  const { offered, ready } = exportOf(
    [
      [{ addresses: ["10.244.0.1"], targetRef }, { addresses: ["192.0.2.1"] }],
      [{ addresses: ["fd00:a::1"], targetRef }],
    ],
    { a: ["10.244.0.1", "fd00:a::1"] },
  );
  assert.deepEqual(endpointsOf(JSON.parse(offered.content)), [endpoint("10.244.0.1", "fd00:a::1")]);
  assert.equal(endpointsOf(offered.offer).length, 2);
  assert.match(ready.message, /peers: 1; left out, as their addresses are not the link's: 1$/);
});

test("a newer pod of the same name does not lend an old endpoint its addresses", () => {
  const { offered } = exportOf([[{ addresses: ["10.244.0.1"], targetRef: { kind: "Pod", name: "a" } }]], {
    a: ["10.244.0.2", "fd00:a::2"],
  });
  assert.deepEqual(endpointsOf(offered.offer), [endpoint("10.244.0.1")]);
});

test("over the limit, the ready endpoints are the ones that are kept", () => {
  const many = Array.from({ length: MAX_ENDPOINTS + 50 }, (_, i) => ({
    addresses: [`10.244.${i >> 8}.${i & 255}`],
    conditions: { ready: i >= 50 },
  }));
  const { offered, ready } = exportOf([many]);
  assert.equal(endpointsOf(offered.offer).filter((each) => each.ready).length, MAX_ENDPOINTS);
  assert.match(ready.message, /the limit is 1000: 50$/);
  assert.equal(exportOf([many.toReversed()]).offered.content, offered.content);
});

test("an export that peers would refuse fails at home, with the cause", () => {
  const { offered, ready } = exportOf([], {}, { exportedLabels: { "not a key": "x" } });
  assert.equal(offered, undefined);
  assert.match(ready.message, /offer\/labels/);
});

test("the families are those that reach every cluster, and the Services' own if they can be", () => {
  const families = (sources, possible = [4, 6]) => merge(sources, possible).families;
  assert.deepEqual(families([source("a"), source("b")]), [4]);
  assert.deepEqual(families([source("a"), source("b", {}, [6])]), [6]);
  assert.deepEqual(families([source("a", { families: [4, 6] })]), [4, 6]);
  assert.deepEqual(families([source("a", { families: [4, 6] }), source("b")]), [4]);
  assert.deepEqual(families([source("a", { type: "Headless" }, [6])], [4]), [6]);
});

test("a cluster that no family reaches is reported", () => {
  const split = merge([source("a"), source("b", {}, [6])], [4]);
  assert.deepEqual([split.families, split.conflict.reason], [[4], "IPFamilyConflict"]);
  const { reason, message } = judgeImport(merge([source("b", {}, [6])], [4]), []);
  assert.equal(reason, "IPFamilyNotSupported");
  assert.match(message, /only IPv6 reaches b, and this cluster has no Service range/);
});

test("a port that lost its name or its number still leads to its cluster's pods", () => {
  const sources = [port("http", 80), port("web", 80), port("http", 81), port("other", 82)].map((each, i) =>
    source(`c${i}`, { since: i, ports: [each], endpoints: [endpoint(`10.0.0.${i}`)] }),
  );
  const merged = merge(sources, [4]);
  assert.deepEqual(merged.ports, [port("http", 80), port("other", 82)]);
  assert.deepEqual(
    slicesOf(OWNER, merged).map(({ ports }) => ports),
    ["http", "http", "http", "other"].map((name) => [port(name, 8080)]),
  );
});

test("every cluster merges alike, in any order, into ports that a Service may have", () => {
  const ports = fc.array(fc.tuple(fc.constantFrom("", "a", "unnamed-1"), fc.integer({ min: 80, max: 83 })), {
    minLength: 1,
  });
  const offers = fc.array(fc.tuple(fc.nat(2), ports), { minLength: 1, maxLength: 4 });
  const property = fc.property(offers, (list) => {
    const sources = list.map(([since, pairs], i) =>
      source(`c${i}`, { since, ports: pairs.map((pair) => port(...pair)) }),
    );
    const merged = merge(sources, [4]);
    assert.deepEqual(merge(sources.toReversed(), [4]), merged);
    const [{ spec }] = servicesOf(OWNER, merged);
    for (const field of ["name", "port"])
      assert.equal(new Set(spec.ports.map((each) => each[field])).size, spec.ports.length);
    assert.ok(spec.ports.length === 1 || spec.ports.every(({ name }) => name));
  });
  fc.assert(property, SEEDED);
});

test("whatever a peer writes in any field, reading it does not throw", () => {
  const property = fc.property(
    fc.constantFrom(...Object.keys(offer()), "extra"),
    fc.jsonValue(),
    (field, value) => {
      const parsed = parseOffer(JSON.stringify({ ...offer(), [field]: value }));
      if (typeof parsed === "string") return;
      assert.equal(parsed.extra, undefined);
      slicesOf(OWNER, merge([{ ...source("a"), offer: parsed }], [4, 6]));
    },
  );
  fc.assert(property, SEEDED);
  assert.equal(parseOffer("{"), "it is not JSON");
});

test("no address outside a peer's ranges reaches a slice", () => {
  const prefixes = ["10.0.0.0/8", "8000::/2"];
  const address = fc.oneof(
    fc.ipV4(),
    fc.ipV6(),
    fc.ipV4().map((each) => `::ffff:${each}`),
    fc.constant("10.1.2.3"),
  );
  let imported = 0;
  const property = fc.property(fc.array(fc.array(address, { maxLength: 2 })), (lists) => {
    const content = JSON.stringify(
      offer({ families: [4, 6], endpoints: lists.map((list) => endpoint(...list)) }),
    );
    const { source } = readDocument({
      spec: { origin: { identity: "a", name: "a" }, content },
      status: { prefixes, conditions: [{ type: "Ready", status: "True" }] },
    });
    for (const { addresses } of slicesOf(OWNER, merge([source], [4, 6])).flatMap(
      ({ endpoints }) => endpoints,
    )) {
      assert.ok(prefixes.some((prefix) => contains(parsePrefix(prefix), parseAddress(addresses[0]))));
      imported++;
    }
  });
  fc.assert(property, SEEDED);
  assert.ok(imported > 0);
});
