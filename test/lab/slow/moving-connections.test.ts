/** A workload's TCP connections across moves of its claim, under a policy that admits no reply as a first packet. */
import assert from "node:assert/strict";
import { PassThrough } from "node:stream";
import { after, test } from "node:test";
import { RovingClaim } from "../../../lab/fixtures/claims.ts";
import { Workload } from "../../../lab/fixtures/workload.ts";
import { start } from "../../../lab/support/run.ts";
import { pause } from "../../../process/wait.ts";
import { cluster, lab, Metrics, ping, waitFor, workspace } from "../support/index.ts";
import { settled } from "../support/link.ts";
import { createService } from "../support/services.ts";

const PORT = 7001;
const [THIRD, OLD, NEW] = cluster.nodes;

await settled();
const jobs = [];
after(() => Promise.all(jobs.map((job) => job.stop())));
const space = await workspace();
const peers = await space.startPods(
  [THIRD, OLD, NEW].map((node) => ({ name: node, node, labels: { on: node } })),
);
const services = await Promise.all(
  peers.map(({ name }) =>
    createService(space, name, { on: name }, { ports: [{ port: 80, targetPort: PORT }] }),
  ),
);
const ports = [{ port: PORT }];
await cluster.apply({
  apiVersion: "networking.k8s.io/v1",
  kind: "NetworkPolicy",
  metadata: { name: "one-port", namespace: space.name },
  spec: { podSelector: {}, ingress: [{ ports }], egress: [{ ports }] },
});
const claim = new RovingClaim("vm");
await claim.create(space);
let holder = await claim.standBy({ workspace: space, node: OLD });
await holder.takeOver();
const workload = await Workload.behind(holder.pod);
after(() => workload[Symbol.asyncDispose]());
for (const { node } of peers) {
  await waitFor(
    `the policy on ${node}`,
    async () => (await Metrics.scrape([lab.host(node)])).sum("aerolink_policy_isolated_interfaces") > 0,
  );
}

/** One end of a connection. */
function end(place, address) {
  const input = new PassThrough();
  const heard = new Set();
  const command = ["timeout", "--foreground", "300", "socat", "-", address];
  jobs.push(start(place.inNetwork(command), { input, onLine: (line) => heard.add(line) }));
  return { say: (line) => input.write(`${line}\n`), heard };
}

const hears = (listener, line) =>
  waitFor(`"${line}"`, () => listener.heard.has(line), { intervalMs: 20, timeoutMs: 30_000 });

function tell(from, to, line) {
  from.say(line);
  return hears(to, line);
}

async function connect(name, from, to, target) {
  const server = end(to, `TCP6-LISTEN:${PORT},reuseaddr`);
  const client = end(from, `TCP6:${target},retry=60,interval=0.2,connect-timeout=1`);
  await tell(client, server, `${name}: hello`);
  await tell(server, client, `${name}: hello`);
  return { name, client, server };
}

const [calls, callers] = [[], []];
for (const [index, peer] of peers.entries()) {
  const place = await peer.network();
  calls.push(
    await connect(
      `to a Service on ${peer.node}`,
      workload.network,
      place,
      `[${services[index].address(6)}]:80`,
    ),
  );
  callers.push(await connect(`from ${peer.node}`, place, workload.network, `[${workload.address}]:${PORT}`));
}

/** Plugs the workload into a new pod, which does not have the claim yet. Returns the pod that does. */
async function prepareMove(node) {
  const former = holder.pod;
  holder = await claim.standBy({ workspace: space, node });
  await workload.attachTo(holder.pod);
  return former;
}

test("after a predictive move every connection goes on, though its server speaks first", async () => {
  assert.deepEqual(
    await ping(workload.network, peers[0].address(6), { count: 1 }),
    [],
    "the policy is in force",
  );
  const former = await prepareMove(NEW);
  await holder.takeOver();
  await Promise.all(
    [...calls, ...callers].map(async ({ name, client, server }) => {
      await tell(server, client, `${name}: the server, after the move`);
      await tell(client, server, `${name}: the client, after the move`);
    }),
  );
  await former.remove();
});

test("after a reactive move a connection resumes at its client's next packet, and is not reset", async () => {
  await (await prepareMove(THIRD)).remove();
  await holder.takeOver();
  await Promise.all(
    callers.map(async ({ name, client, server }) => {
      server.say(`${name}: early`);
      await pause(500);
      await tell(client, server, `${name}: the client, after the loss`);
      await hears(client, `${name}: early`);
    }),
  );
});
