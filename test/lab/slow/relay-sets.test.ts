import assert from "node:assert/strict";
import { after, test } from "node:test";
import { linkPorts } from "../../../api/names.ts";
import { RESERVE_SIZE } from "../../../cni/agent/pods/reserve.ts";
import { ExtraLink } from "../../../lab/fixtures/extra-link.ts";
import { cluster, lab, Metrics, waitFor, workspace } from "../support/index.ts";
import {
  assertReaches,
  becomeDirect,
  conditionBecomes,
  eventuallyReaches,
  FAMILIES,
  growthOf,
  patchOf,
  settled,
} from "../support/link.ts";

const POOLS = { 4: "10.247.0.0/16", 6: "fd12:3456:7900::/40" };
const HOMES = { 4: "c1-n1", 6: "c1-n2" };
const IDLE = "c1-n3";

await settled();
const space = await workspace();
const link = new ExtraLink(cluster, "sharded");
after(() => link.remove());
const sets = FAMILIES.map((family) => ({
  nodeSelector: { "kubernetes.io/hostname": HOMES[family] },
  cidrs: [POOLS[family]],
}));
// Each node has a Server of its own and uses no other, so all that is not direct crosses a Relay.
const spec = {
  routeOptimization: "none",
  servers: { replicas: 3, perClient: 1 },
  relays: { replicas: 3, sets },
};
const { relayMonitoring } = linkPorts(await link.create(spec, Object.values(POOLS)));
const { annotations } = link;
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n1", annotations },
  { name: "b", node: "c1-n3", annotations },
]);
const from = await a.network();

/** Beside the two service prefixes and the default route. */
function holds(expected) {
  return waitFor("the Relays' routes", async () => {
    const pages = await Promise.all(
      cluster.nodes.map((node) => Metrics.scrape([lab.host(node)], relayMonitoring)),
    );
    assert.deepEqual(
      pages.map((page) => page.sum("aerolink_routes") - 3),
      expected,
    );
    return true;
  });
}

/** Each node has its own prefix and its reserve, and there are two pods. */
const EACH_FAMILY = cluster.nodes.length * (1 + RESERVE_SIZE) + 2;

test("each set of Relays holds and carries only its own service prefix", async () => {
  await conditionBecomes(cluster, "aerolink", link.name, "Sharded", { type: "Sharded" });
  await holds([EACH_FAMILY, EACH_FAMILY, 0]);
  for (const family of FAMILIES) {
    await eventuallyReaches(from, b.address(family));
    const forwardedAt = async (node) =>
      (await growthOf([node], relayMonitoring, () => assertReaches(from, b.address(family)))).sum(
        "aerolink_packets_total",
        { path: "kernel" },
      );
    assert.deepEqual([await forwardedAt(HOMES[family]), await forwardedAt(IDLE)], [6, 0]);
  }
});

test("redirection crosses the sets", async () => {
  await patchOf(cluster, "aerolink", link.name, { spec: { routeOptimization: "direct" } });
  for (const family of FAMILIES) await becomeDirect(a, b.address(family));
});

test("with the sets gone, every Relay holds every route", async () => {
  await patchOf(cluster, "aerolink", link.name, {
    spec: { routeOptimization: "none", relays: { sets: null } },
  });
  await holds(cluster.nodes.map(() => 2 * EACH_FAMILY));
  for (const family of FAMILIES) await eventuallyReaches(from, b.address(family));
});
