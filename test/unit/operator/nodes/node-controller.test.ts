import assert from "node:assert/strict";
import { test } from "node:test";
import { nodeController } from "../../../../operator/nodes/node-controller.ts";

const ready = (ok) => ({ conditions: [{ type: "Ready", status: ok ? "True" : "False" }] });
const agentPod = (ok, state = { running: {} }) => ({
  metadata: { name: "agent-1" },
  spec: { nodeName: "n1" },
  status: { ...ready(ok), containerStatuses: [{ state }] },
});

/** One node, on a link for each of `verdicts`. `at` reconciles it at a time, and gives what was written. */
function setUp(t, verdicts, { primaryNetwork = true, conditions = [] } = {}) {
  const links = verdicts.map((_, index) => ({ metadata: { name: `link${index}` } }));
  const clients = new Map(
    verdicts.map((ok, index) => [
      `n1.link${index}`,
      { metadata: { name: `n1.link${index}` }, status: ready(ok) },
    ]),
  );
  let [now, pods, writes, onPod] = [0, [], [], undefined];
  t.mock.method(performance, "now", () => now);
  const cluster = {
    nodes: { onChange() {}, get: (name) => ({ metadata: { name }, status: { conditions } }) },
    clients: { onChange() {}, get: (name) => clients.get(name) },
    links: { values: () => links },
    agentPods: { onChange: (handler) => (onPod = handler) },
    agentPodsByNode: { get: () => pods },
  };
  const apply = async (_, { metadata, status }) =>
    writes.push(`${metadata.name} ${status.conditions[0].reason}`);
  const context = { cluster, api: { apply }, config: { primaryNetwork }, log: { info() {} } };
  const newController = (options) => ({ ...options, wake() {}, wakeAfter() {} });
  const { reconcile } = nodeController({ ...context, newController });
  return async (seconds, ...present) => {
    [now, pods, writes] = [seconds * 1000, present, []];
    for (const object of present) onPod({ object });
    await reconcile("n1");
    return writes;
  };
}

test("an agent that is replaced within 30 s changes no condition, and one that stays away does", async (t) => {
  const at = setUp(t, [true]);
  assert.deepEqual([await at(0, agentPod(true)), await at(1), await at(30, agentPod(false))], [[], [], []]);
  assert.deepEqual([await at(31, agentPod(true)), await at(40), await at(69)], [[], [], []]);
  assert.deepEqual(await at(70), ["n1.link0 AgentNotRunning"]);
});

test("a running agent that names its fault on one link keeps its word on the other", async (t) => {
  const at = setUp(t, [false, true]);
  assert.deepEqual([await at(0, agentPod(false)), await at(100, agentPod(false))], [[], []]);
  const crashing = agentPod(false, { waiting: { reason: "CrashLoopBackOff" } });
  assert.deepEqual([await at(101, crashing), await at(131, crashing)], [[], ["n1.link1 AgentNotRunning"]]);
});

test("NetworkUnavailable is left to the primary network", async (t) => {
  const conditions = [{ type: "NetworkUnavailable", status: "True" }];
  assert.deepEqual(await setUp(t, [true], { conditions })(0), ["n1 AerolinkIsUp"]);
  assert.deepEqual(await setUp(t, [true], { conditions, primaryNetwork: false })(0), []);
});
