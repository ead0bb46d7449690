import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import {
  linkDomainName,
  linkRecords,
  namesInSearchList,
  parseServerName,
} from "../../../../link/host/discovery.ts";
import { contains, parseAddress, parsePrefix, prefixOf } from "../../../../link/wire/ip/address.ts";

test("the records are those of the draft's example", () => {
  const servers = ["192.0.2.1", "2001:db8::1"].map(parseAddress);
  assert.deepEqual(
    linkRecords("Example.com.", servers, ["10.244.0.0/16", "2001:db8:1::/48"].map(parsePrefix)),
    [
      "linkupnetworks.example.com. IN A 192.0.2.1",
      "linkupnetworks.example.com. IN AAAA 2001:db8::1",
      "*.1.0.0.0.8.b.d.0.1.0.0.2.aero.linkupnetworks.net. IN PTR linkupnetworks.example.com.",
    ],
  );
});

test("the wildcards match the addresses of a range, and no other", () => {
  const cases = [
    fc.bigInt(1n << 125n, (1n << 128n) - 1n),
    fc.integer({ min: 8, max: 64 }),
    fc.nat(70),
  ] as const;
  const property = fc.property(...cases, (inside, length, bit) => {
    const range = prefixOf(inside, length);
    const address = inside ^ (1n << BigInt(127 - bit));
    const name = [...address.toString(16).padStart(32, "0"), ""].reverse().join(".");
    const suffixes = linkRecords("a.test", [], [range]).map((line) => line.slice(1, line.indexOf(".aero.")));
    assert.equal(suffixes.filter((suffix) => name.endsWith(suffix)).length, Number(contains(range, address)));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test("a domain or a Server's name that could be anything else is refused", () => {
  for (const domain of [
    "",
    "a b",
    "a..b",
    "-a.test",
    "a.test\n@ IN NS evil.",
    "10.0.0.1",
    `${"a".repeat(64)}.test`,
  ])
    assert.throws(() => linkDomainName(domain), /is not a DNS domain/);
  for (const name of ["192.0.2.300", "192.0.2.1:8060", "[::1]", "0x7f.1"])
    assert.throws(() => parseServerName(name), /neither an IP address nor a DNS name/);
  assert.deepEqual(["2001:DB8::1", "Gate.example."].map(parseServerName), ["2001:db8::1", "gate.example"]);
});

test("the resolver's last search list gives the names", () => {
  const config = "domain old.test\nnameserver 192.0.2.53\nsearch a.test. B.test . # c.test\n#search d.test\n";
  assert.deepEqual(namesInSearchList(config), ["linkupnetworks.a.test", "linkupnetworks.b.test"]);
  assert.deepEqual(namesInSearchList("nameserver 192.0.2.53\n"), []);
});
