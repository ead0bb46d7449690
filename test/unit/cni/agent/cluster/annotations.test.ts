import assert from "node:assert/strict";
import { test } from "node:test";
import { linkOf, prefixesAnnotation, wantsOf } from "../../../../../cni/agent/cluster/annotations.ts";
import { parsePrefix } from "../../../../../link/wire/ip/address.ts";

test("a pod with no annotations wants each pool's own length, on the default link", () => {
  assert.equal(linkOf({}), "default");
  assert.deepEqual(wantsOf({}), [{ family: 4 }, { family: 6 }]);
});

test("annotations choose the link and the lengths", () => {
  const annotations = {
    "aerolink.dev/link": "storage\n",
    "aerolink.dev/prefix-length": " 56",
    "aerolink.dev/ipv4-prefix-length": "32",
  };
  assert.equal(linkOf(annotations), "storage");
  assert.deepEqual(wantsOf(annotations), [
    { family: 4, length: 32 },
    { family: 6, length: 56 },
  ]);
});

for (const [key, values] of [
  ["aerolink.dev/prefix-length", ["", "0", "129", "-1", "56.0", "0x38", "5e1", "/56"]],
  ["aerolink.dev/ipv4-prefix-length", ["33", "many"]],
  ["aerolink.dev/link", ["", "Storage", "a.b", "x".repeat(64)]],
]) {
  test(`a bad ${key} is quoted in the error`, () => {
    for (const value of values) {
      assert.throws(
        () => [linkOf({ [key]: value }), wantsOf({ [key]: value })],
        ({ message }) => message.startsWith(`annotation ${key} is "${value}", but must be`),
      );
    }
  });
}

test("the prefixes are those of the newest sandbox, its first interface first", () => {
  const allocation = (container, addedAt, ...prefixes) => ({
    sandbox: { container, addedAt },
    delegations: prefixes.map((prefix) => ({ prefix: parsePrefix(prefix) })),
  });
  const allocations = [
    allocation("new", 3, "10.5.0.1/32"),
    allocation("new", 2, "10.0.0.2/32", "fd00::/64"),
    allocation("old", 1, "10.0.0.1/32"),
  ];
  assert.equal(prefixesAnnotation(allocations), "10.0.0.2/32,fd00::/64,10.5.0.1/32");
});
