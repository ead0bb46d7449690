import assert from "node:assert/strict";
import { cluster, Metrics, waitFor } from "./index.ts";

/**
 * Gives a function that makes a spec the namespace's only NetworkPolicy until the test ends. Each change
 * waits until it is in force on all of `nodes`.
 */
export function policyEnforcer(space, nodes, patience?) {
  const inForce = (count) =>
    waitFor(
      `${count} policies to be in force`,
      async () => {
        const metrics = await Metrics.scrape(nodes);
        assert.equal(metrics.sum("aerolink_policy_applied_policies"), nodes.length * count);
        assert.equal(metrics.sum("aerolink_policy_in_sync"), nodes.length);
        return true;
      },
      patience,
    );
  return async (t, spec) => {
    t.after(async () => {
      await space.kubectl(["delete", "networkpolicies", "--all"]);
      await inForce(0);
    });
    const metadata = { name: "only", namespace: space.name };
    await cluster.apply({ apiVersion: "networking.k8s.io/v1", kind: "NetworkPolicy", metadata, spec });
    await inForce(1);
  };
}
