import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import {
  contains,
  formatAddress,
  formatPrefix,
  parseAddress,
  parsePrefix,
  prefixOf,
  samePrefix,
} from "../../../../../link/wire/ip/address.ts";
import { PrefixMap } from "../../../../../link/wire/ip/prefix-map.ts";

test("addresses and prefixes survive a round trip through text", () => {
  const ipv4 = fc.tuple(fc.ipV4().map(parseAddress), fc.integer({ min: 96, max: 128 }));
  const ipv6 = fc.tuple(fc.bigInt(0n, 2n ** 128n - 1n), fc.nat(128));
  const property = fc.property(fc.oneof(ipv4, ipv6), ([address, length]) => {
    assert.equal(parseAddress(formatAddress(address)), address);
    assert.deepEqual(parsePrefix(formatPrefix(prefixOf(address, length))), prefixOf(address, length));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test("an IPv6 address with a dotted end is IPv4 only if it is mapped", () => {
  assert.equal(formatAddress(parseAddress("::ffff:192.0.2.1")), "192.0.2.1");
  assert.equal(formatAddress(parseAddress("::192.0.2.1")), "::c000:201");
  assert.equal(formatAddress(parseAddress("64:ff9b::192.0.2.1")), "64:ff9b::c000:201");
});

test("a bad prefix is refused with its cause", () => {
  for (const [text, message] of [
    ["10.0.0.0", /is not a CIDR/],
    ["10.0.0/24", /"10.0.0" is not an IP address/],
    ["010.0.0.0/8", /is not an IP address/],
    ["fe80::%eth0/64", /is not an IP address/],
    ["10.0.0.0/33", /is longer than an IPv4 address/],
    ["fd00::/129", /is longer than an IPv6 address/],
    ["::ffff:10.0.0.0/104", /write it as IPv4/],
    ["10.1.2.3/16", /its network is 10\.1\.0\.0\/16/],
  ]) {
    assert.throws(() => parsePrefix(text), { name: "RangeError", message });
  }
});

test("a PrefixMap agrees with a plain list", () => {
  const address = fc.tuple(fc.bigInt(0n, 7n), fc.bigInt(0n, 7n)).map(([high, low]) => (high << 125n) | low);
  const length = fc.constantFrom(0, 1, 3, 64, 126, 128);
  const step = fc.tuple(fc.constantFrom("set", "set", "delete"), address, length, address);
  const property = fc.property(fc.array(step, { maxLength: 80, size: "max" }), (steps) => {
    const map = new PrefixMap();
    const list = [];
    steps.forEach(([operation, base, length, probe], value) => {
      const prefix = prefixOf(base, length);
      const index = list.findIndex((entry) => samePrefix(entry.prefix, prefix));
      assert.equal(map.get(prefix), list[index]?.value);
      if (index >= 0) list.splice(index, 1);
      if (operation === "delete") {
        assert.equal(map.delete(prefix), index >= 0);
      } else {
        map.set(prefix, value);
        list.push({ prefix, value });
      }
      const holders = list.filter((entry) => contains(entry.prefix, probe));
      assert.equal(map.match(probe), holders.sort((a, b) => b.prefix.length - a.prefix.length)[0]?.value);
      assert.equal(map.size, list.length);
    });
    assert.deepEqual(new Set(map.values()), new Set(list.map(({ value }) => value)));
  });
  fc.assert(property, { seed: 1 });
});
