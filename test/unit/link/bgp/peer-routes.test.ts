import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { newSource, PeerRoutes } from "../../../../link/bgp/peer-routes.ts";
import { covers, parsePrefix, prefixKey } from "../../../../link/wire/ip/address.ts";

const PREFIXES = ["10.1.0.0/16", "10.1.2.0/24", "10.2.0.0/16", "10.0.0.0/8"].map(parsePrefix);
const OURS = 7;

test("after any updates and changes of policy, the runtime knows exactly what is allowed", () => {
  const prefix = fc.constantFrom(...PREFIXES);
  const some = fc.subarray(PREFIXES);
  const step = fc.tuple(
    fc.nat(1),
    fc.oneof(
      fc.record({
        route: fc.record({ prefix, generation: fc.nat(2), asPath: fc.subarray([1, 2, OURS]) }),
        withdrawn: fc.boolean(),
      }),
      fc.record({ policy: fc.record({ ranges: some, lent: some, transit: fc.boolean() }) }),
      fc.constant({}),
    ),
  );
  const property = fc.property(fc.array(step, { maxLength: 40, size: "max" }), (steps) => {
    const told = new Map();
    const routes = new PeerRoutes({
      isBadAsPath: (asPath) => asPath.includes(OURS),
      onChange: (changed) => told.set(prefixKey(changed), routes.offers(changed)),
    });
    const sources = [1, 2].map((clusterId) =>
      newSource(clusterId, 1, { ranges: [], lent: [], transit: false }),
    );
    for (const [index, { route, withdrawn, policy }] of steps) {
      if (route) routes.hear(sources[index], route, withdrawn);
      else if (policy) routes.setPolicy(sources[index], policy);
      else routes.forget(sources[index]);
    }
    for (const { clusterId, heard, policy, accepted } of sources) {
      const allowed = [...heard.values()]
        .filter(({ asPath }) => !asPath.includes(OURS))
        .map((route) => route.prefix)
        .filter((it) => policy.lent.includes(it) || policy.ranges.some((range) => covers(range, it)));
      const offered = PREFIXES.filter((it) =>
        told.get(prefixKey(it))?.some((offer) => offer.clusterId === clusterId),
      );
      assert.deepEqual(new Set(offered), new Set(allowed));
      assert.equal(accepted, allowed.length);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a hub offers a route to others only if its own traffic would take a transit peer", () => {
  const [prefix] = PREFIXES;
  const routes = new PeerRoutes({ isBadAsPath: () => false, onChange: () => {} });
  const [hub, plain] = [true, false].map((transit, i) =>
    newSource(i + 1, 1, { ranges: [prefix], lent: [], transit }),
  );
  routes.hear(hub, { prefix, generation: 0, asPath: [1, 2] }, false);
  assert.deepEqual(routes.transitRoute(prefix).asPath, [1, 2]);
  routes.hear(plain, { prefix, generation: 0, asPath: [2] }, false);
  assert.equal(routes.transitRoute(prefix), undefined);
});
