import assert from "node:assert/strict";
import { test } from "node:test";
import { safeReplicas } from "../../../../../operator/links/workloads/deployment.ts";

const deployment = (replicas, status) => ({
  metadata: { generation: 5 },
  spec: { replicas },
  status: { observedGeneration: 5, ...status },
});

test("a fall by one waits until a rollout has a new pod, and no other change waits", () => {
  for (const [wanted, present, expected] of [
    [1, deployment(2, {}), 2],
    [1, deployment(2, { observedGeneration: 4, updatedReplicas: 2 }), 2],
    [1, deployment(2, { updatedReplicas: 1 }), 1],
    [1, deployment(2, { conditions: [{ type: "ReplicaFailure" }] }), 1],
    [1, deployment(3, {}), 1],
    [3, deployment(2, {}), 3],
    [0, deployment(1, {}), 0],
    [2, undefined, 2],
  ])
    assert.equal(safeReplicas(wanted, present), expected, JSON.stringify([wanted, present]));
});
