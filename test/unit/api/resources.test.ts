import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { validatorOf } from "../../../api/crd/validate.ts";
import { clientName, leaseName } from "../../../api/names.ts";
import { aeroLink } from "../../../api/resources/aero-link.ts";
import { nextCondition } from "../../../kube/resources/conditions.ts";
import { matchesSelector } from "../../../kube/resources/selectors.ts";
import { delegationLength } from "../../../kube/settings/settings.ts";
import { parsePrefix, prefixKey, prefixOf } from "../../../link/wire/ip/address.ts";
import { aPrefix } from "../../support/fixtures/resources.ts";

const OBJECT_NAME = /^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/;

test("a lease's name is valid, and differs whenever its prefix does", () => {
  assert.equal(leaseName(parsePrefix("10.244.0.5/32")), "10.244.0.5-32");
  assert.equal(leaseName(parsePrefix("FD12:3456:7800:2A::/64")), "fd12-3456-7800-2a-64");
  // Few distinct groups, so that near misses are common.
  const groups = fc.array(fc.constantFrom(0n, 1n, 0x11n, 0xffffn), { minLength: 8, maxLength: 8 });
  const prefix = fc.tuple(groups, fc.constantFrom(48, 64, 112, 128)).map(([parts, length]) =>
    prefixOf(
      parts.reduce((sum, part) => (sum << 16n) | part),
      length,
    ),
  );
  const prefixes = fc.sample(prefix, { seed: 1, numRuns: 5000 });
  for (const one of prefixes) assert.match(leaseName(one), OBJECT_NAME);
  assert.equal(new Set(prefixes.map(leaseName)).size, new Set(prefixes.map(prefixKey)).size);
});

test("the longest node names still give distinct, valid client names", () => {
  const names = ["a", "b"].map((end) => clientName("n".repeat(252) + end, "default"));
  assert.notEqual(names[0], names[1]);
  for (const name of names) assert.ok(name.length <= 253 && OBJECT_NAME.test(name));
});

test("the delegation length defaults by family", () => {
  const prefixes = [
    aPrefix("a", "10.0.0.0/8"),
    aPrefix("b", "fd00::/40"),
    aPrefix("c", "fd00::/40", { delegationLength: 56 }),
  ];
  assert.deepEqual(prefixes.map(delegationLength), [32, 64, 56]);
});

test("a condition's transition time moves only with its status", () => {
  const next = (previous, ok, reason, ms) =>
    nextCondition(
      { metadata: {}, status: { conditions: previous ? [previous] : [] } },
      "Ready",
      { ok, reason, message: "" },
      new Date(ms),
    );
  const reworded = next(next(undefined, false, "A", 1500), false, "B", 5000);
  assert.equal(reworded.lastTransitionTime, "1970-01-01T00:00:01Z");
  assert.equal(next(reworded, true, "C", 9000).lastTransitionTime, "1970-01-01T00:00:09Z");
});

test("label selectors mean what they do in Kubernetes", () => {
  for (const [key, operator, values, expected] of [
    ["team", "In", ["a", "b"], true],
    ["team", "NotIn", ["a"], false],
    ["absent", "In", ["a"], false],
    ["absent", "NotIn", ["a"], true],
    ["team", "Exists", undefined, true],
    ["constructor", "DoesNotExist", undefined, true],
  ]) {
    assert.equal(
      matchesSelector({ team: "a" }, { matchExpressions: [{ key, operator, values }] }),
      expected,
      `${key} ${operator}`,
    );
  }
  assert.ok(matchesSelector(undefined, {}));
  assert.ok(!matchesSelector({ team: "a" }, { matchLabels: { team: "a", tier: "" } }));
});

test("the validator takes what has defaults as optional, and names each fault", () => {
  const validate = validatorOf(aeroLink);
  assert.deepEqual(validate({ metadata: { name: "a" }, spec: { servers: {} } }), []);
  assert.deepEqual(validate({ spec: { mut: 1500, mtu: 100, routeOptimization: "fast" } }).sort(), [
    'spec has no field "mut"',
    "spec.mtu must be >= 1280",
    "spec.routeOptimization must be one of: direct, server, none",
  ]);
});
