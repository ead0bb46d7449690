import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { buildPath, parsePath } from "../../../../link/bgp/gobgp/paths.ts";
import { asnOf, planPeerings, routerIdOf } from "../../../../link/bgp/peering.ts";
import { parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";

const node = (id, ...addresses) => ({ id, addresses: addresses.map(parseAddress), port: 8062 });

test("the highest node id gives the last private AS number", () => {
  assert.equal(asnOf(94_967_294), 4_294_967_294);
  assert.equal(routerIdOf(94_967_294), "5.169.21.254");
});

test("a Server dials from its first address whose family the Relay has", () => {
  const server = node(1, "fd00::1", "10.0.0.1");
  const plan = planPeerings("server", server, [node(2, "10.0.0.2", "fd00::2"), node(3, "10.0.0.3")]);
  assert.deepEqual(
    [...plan.values()],
    [
      { id: 2, local: parseAddress("fd00::1"), remote: parseAddress("fd00::2"), dialPort: 8062 },
      { id: 3, local: parseAddress("10.0.0.1"), remote: parseAddress("10.0.0.3"), dialPort: 8062 },
    ],
  );
});

test("both ends choose the same pair of addresses, or none", () => {
  const addresses = (host) => fc.shuffledSubarray([`10.0.0.${host}`, `10.1.0.${host}`, `fd00::${host}`]);
  const property = fc.property(addresses(1), addresses(2), (ofServer, ofRelay) => {
    const [server, relay] = [node(1, ...ofServer), node(2, ...ofRelay)];
    const dialled = planPeerings("server", server, [relay]).get(2);
    const expected = planPeerings("relay", relay, [server]).get(1);
    assert.deepEqual([dialled?.local, dialled?.remote], [expected?.remote, expected?.local]);
  });
  fc.assert(property, { seed: 1 });
});

test("of two peers at one address, the first is kept", () => {
  const plan = planPeerings("relay", node(1, "10.0.0.1"), [node(2, "10.0.0.2"), node(3, "10.0.0.2")]);
  assert.deepEqual([...plan.keys()], [2]);
});

test("only the announcing Server's own community gives the generation", () => {
  const delegation = { prefix: parsePrefix("10.244.0.16/28"), generation: 7 };
  const path = buildPath(asnOf(1), delegation, false);
  assert.deepEqual(parsePath({ ...path, sourceAsn: asnOf(1) }), delegation);
  assert.deepEqual(parsePath({ ...path, sourceAsn: asnOf(2) }), { ...delegation, generation: 0 });
});

test("a path for an IPv4-mapped prefix, or for no prefix, is ignored", () => {
  const path = { pattrs: [], isWithdraw: false, family: { afi: 2, safi: 1 } };
  const mapped = { prefix: { prefix: "::ffff:10.0.0.0", prefixLen: 120 } };
  assert.equal(parsePath({ ...path, nlri: mapped }), undefined);
  assert.equal(parsePath({ ...path, nlri: undefined }), undefined);
});
