import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as tick } from "node:timers/promises";
import { leaseName } from "../../../api/names.ts";
import { Holders } from "../../../cli/inspect/cluster/holders.ts";
import { findEnd } from "../../../cli/inspect/path/ends.ts";
import { parsePrefix } from "../../../link/wire/ip/address.ts";

const POD = { namespace: "shop", name: "vm-0" };
const CLAIM = { namespace: "shop", name: "vm" };

/** Its ranges are 10.244.0.0/16 and, of a peer, fd00:e::/56. */
function clusterWith(specs) {
  const requests = [];
  const api = {
    async list(_, { fieldSelector }) {
      requests.push(fieldSelector);
      const named = specs.filter(
        (it) => fieldSelector === `metadata.name=${leaseName(parsePrefix(it.prefix))}`,
      );
      return named.map((spec) => ({ spec }));
    },
    async *pages() {
      requests.push("all");
      yield { items: specs.map((spec) => ({ spec })) };
    },
  };
  return {
    api,
    requests,
    links: [{ status: { prefixes: ["10.244.0.0/16"], peerPrefixes: ["fd00:e::/56"] } }],
  };
}

test("only an unknown address of the cluster's own has the leases listed again", async (t) => {
  let now = 0;
  t.mock.method(performance, "now", () => now);
  const leases = [];
  const cluster = clusterWith(leases);
  const holders = await Holders.list(cluster);
  leases.push({ prefix: "10.244.0.7/32", client: "n1", pod: POD });
  assert.equal(holders.nameOf("10.244.0.7"), undefined);
  now += 60_000;
  for (const foreign of ["192.0.2.1", "fd00:e::1"]) assert.equal(holders.nameOf(foreign), undefined);
  assert.deepEqual(cluster.requests, ["all"]);

  holders.nameOf("10.244.0.7");
  await tick();
  assert.deepEqual([holders.nameOf("10.244.0.7"), cluster.requests], ["shop/vm-0", ["all", "all"]]);
});

test("an address leads to its holder, also in a peer's range while a pod here has it", async () => {
  const cluster = clusterWith([
    { prefix: "10.244.0.0/16", client: "", claim: CLAIM },
    { prefix: "fd00:e:0:10::/60", client: "n1", claim: CLAIM, pod: POD },
    { prefix: "fd00:e:0:20::/60", client: "", claim: CLAIM },
  ]);
  for (const [address, name, node, requests] of [
    ["10.244.3.4", "claim/shop/vm", undefined, 17],
    ["fd00:e:0:13::1", "shop/vm-0", "n1", 5],
    ["fd00:e:0:23::1", "fd00:e:0:23::1", undefined, 5],
    ["fd00:e:0:33::1", "fd00:e:0:33::1", undefined, 9],
    ["192.0.2.1", "192.0.2.1", undefined, 0],
  ]) {
    const end = await findEnd(cluster, address);
    assert.deepEqual([end.name, end.node, cluster.requests.splice(0).length], [name, node, requests]);
  }
});
