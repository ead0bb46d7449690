import assert from "node:assert/strict";
import { test } from "node:test";
import { cluster, dropOnWire, isReady, NAMESPACE, startUntil, waitFor, workspace } from "../support/index.ts";
import {
  assertReaches,
  becomeDirect,
  componentPods,
  editLink,
  FAMILIES,
  PORTS,
  settled,
} from "../support/link.ts";

await settled();
const space = await workspace();
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n1" },
  { name: "b", node: "c1-n2" },
]);

/** How many of a steady stream of echoes go unanswered during `action`. */
async function lossDuring(action) {
  const stream = await startUntil(
    (await a.network()).inNetwork(["ping", "-n", "-O", "-i", "0.02", "-w", "300", b.address(6)]),
    /icmp_seq/,
  );
  let stdout;
  try {
    await action();
  } finally {
    ({ stdout } = await stream.stop());
  }
  const answered = new Set(
    [...stdout.matchAll(/bytes from .* icmp_seq=(\d+)/g)].map(([, sequence]) => Number(sequence)),
  );
  assert.ok(answered.size > 50);
  await assertReaches(await a.network(), b.address(6));
  const last = Number([...stdout.matchAll(/icmp_seq=(\d+)/g)].at(-1)[1]);
  return last - answered.size - (answered.has(last) ? 0 : 1);
}

async function replace(component) {
  const old = await componentPods(component);
  await cluster.kubectl([
    "delete",
    "pods",
    `--namespace=${NAMESPACE}`,
    ...old.map(({ metadata }) => metadata.name),
  ]);
  await waitFor(
    `new ${component} pods`,
    async () => (await componentPods(component)).filter(isReady).length === old.length,
    { timeoutMs: 120_000, intervalMs: 500 },
  );
  await settled();
}

test("replacing every agent loses no packet, and new pods attach afterwards", async () => {
  await becomeDirect(a, b.address(6));
  assert.equal(await lossDuring(() => replace("agent")), 0);
  const [late] = await space.startPods([{ name: "late", node: "c1-n2" }]);
  for (const family of FAMILIES) await becomeDirect(a, late.address(family));
});

test("a direct flow does not notice the loss of every Server and Relay, and they rebuild their state", async (t) => {
  await becomeDirect(a, b.address(6));
  await becomeDirect(b, a.address(6));
  const loss = await lossDuring(async () => {
    const heal = await dropOnWire(t, `udp dport { ${PORTS.server}, ${PORTS.relay} }`);
    await cluster.kubectl([
      "delete",
      "pods",
      `--namespace=${NAMESPACE}`,
      "--selector=app.kubernetes.io/component in (server, relay)",
    ]);
    await heal();
    await settled();
  });
  assert.equal(loss, 0);

  await editLink(t, { routeOptimization: "none" });
  for (const family of FAMILIES) await assertReaches(await b.network(), a.address(family));
});
