/** Flows go on while a link's encryption is switched, and while the processes of an encrypted link are away. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { ExtraLink } from "../../../lab/fixtures/extra-link.ts";
import { longestGap } from "../../../lab/probes/gap.ts";
import { echoesLostDuring } from "../../../lab/probes/loss.ts";
import { LabProcess } from "../../../lab/probes/processes.ts";
import { Marker, wiretap } from "../../../lab/probes/wiretap.ts";
import { pause } from "../../../process/wait.ts";
import { cluster, dropOnWire, isReady, lab, NAMESPACE, ping, waitFor, workspace } from "../support/index.ts";
import {
  assertReaches,
  becomeDirect,
  becomeRelayed,
  componentPods,
  conditionBecomes,
  eventuallyReaches,
  getLink,
  patchOf,
  settled,
} from "../support/link.ts";

const IN_NAMESPACE = `--namespace=${NAMESPACE}`;
const marker = new Marker();
const link = new ExtraLink(cluster, "switched");
const { annotations } = link;

await settled();
const space = await workspace();
after(() => link.remove());
const port = await link.create({}, ["10.247.0.0/16", "fd12:3456:7900::/40"]);
const [a, b] = await space.startPods([
  { name: "a", node: "c1-n1", annotations },
  { name: "b", node: "c1-n2", annotations },
]);
const route = { from: await a.network(), to: await b.network(), address: b.address(4) };

const edit = (spec) => patchOf(cluster, "aerolink", link.name, { spec });
const lostDuring = (event) => echoesLostDuring(route.from, route.address, event);
const shown = async () => {
  const recording = await wiretap(lab, () =>
    ping(route.from, route.address, { count: 20, flags: marker.flags }),
  );
  return recording.find(marker, []);
};
const wireGuardPods = async () =>
  (await componentPods("wireguard")).map(({ metadata }) => metadata.name).sort();

async function switchUnderTraffic(t, encryption) {
  const isOn = encryption === "wireguard";
  const gapMs = await longestGap(route, async () => {
    const start = performance.now();
    await edit({ encryption });
    const stages = new Map();
    const check = async () => {
      const { stage } = (await getLink(link.name)).status.encryption;
      if (!stages.has(stage)) stages.set(stage, Math.round((performance.now() - start) / 1000));
      return stage === (isOn ? "On" : "Off");
    };
    await waitFor("the last stage", check, { timeoutMs: 120_000, intervalMs: 500 });
    t.diagnostic(`seconds until each stage: ${[...stages].join(" ")}`);
    assert.deepEqual(await shown(), isOn ? [] : ["the payload"]);
    await settled(link.name);
  });
  t.diagnostic(`the longest gap was ${gapMs} ms`);
  assert.ok(gapMs < 1_000, `traffic stopped for ${gapMs} ms`);
}

test("a direct flow goes on while encryption is turned on", async (t) => {
  await becomeDirect(a, route.address);
  await switchUnderTraffic(t, "wireguard");
  await conditionBecomes(cluster, "aerolink", link.name, "Encrypted", { type: "Encrypted" });
});

test("a direct flow loses nothing while an agent and both Servers are stopped for 5 s", async () => {
  await becomeDirect(a, route.address);
  const { servers } = (await getLink(link.name)).status;
  const stopped = [
    LabProcess.find(lab.host(b.node), ["aerolink", "agent"]),
    ...servers.map(({ node }) => LabProcess.find(lab.host(node), ["aerolink", "server"], link.name)),
  ];
  const lost = await lostDuring(async () => {
    for (const { pid } of stopped) process.kill(pid, "SIGSTOP");
    await pause(5_000).finally(() => {
      for (const { pid } of stopped) process.kill(pid, "SIGCONT");
    });
    await becomeDirect(a, route.address);
  });
  assert.deepEqual(lost, []);
});

test("a flow loses nothing while an agent is killed, and while all are replaced", async () => {
  const before = await wireGuardPods();
  const lost = await lostDuring(async () => {
    process.kill(LabProcess.find(lab.host(b.node), ["aerolink", "agent"]).pid, "SIGKILL");
    await waitFor("the agent to run again", async () => {
      const [pod] = await componentPods("agent", b.node);
      return isReady(pod) && pod.status.containerStatuses[0].lastState.terminated?.exitCode === 137;
    });
    await cluster.kubectl(["rollout", "restart", "daemonset/aerolink-agent", IN_NAMESPACE]);
    await cluster.kubectl(["rollout", "status", "daemonset/aerolink-agent", IN_NAMESPACE, "--timeout=120s"]);
    await becomeDirect(a, route.address);
  });
  assert.deepEqual(lost, []);
  assert.deepEqual(await wireGuardPods(), before);
});

test("traffic resumes, still encrypted, when a WireGuard pod is replaced", async (t) => {
  const [pod] = await componentPods("wireguard", b.node);
  if (!pod) return t.skip("this kernel has WireGuard");
  const gapMs = await longestGap(route, async () => {
    await cluster.kubectl(["delete", "pod", pod.metadata.name, IN_NAMESPACE]);
    await waitFor("a new pod", async () => (await componentPods("wireguard", b.node)).some(isReady));
    await waitFor("the agent to use it", async () => {
      const { status } = await cluster.get("aeroclient", `${b.node}.${link.name}`);
      return status.encryption.wireGuard === "pod";
    });
  });
  t.diagnostic(`the longest gap was ${gapMs} ms`);
  assert.deepEqual(await shown(), []);
});

test("a direct flow goes on while encryption is turned off, and WireGuard's pods and devices go", async (t) => {
  await becomeDirect(a, route.address);
  await switchUnderTraffic(t, "none");
  await waitFor("the pods to go", async () => (await wireGuardPods()).length === 0);
  for (const node of lab.nodes) assert.doesNotMatch(await node.run(["ip", "link"]), /wg-aero/);
});

test("a flow through the Servers goes on while encryption is turned on and off", async (t) => {
  await edit({ routeOptimization: "none" });
  await becomeRelayed(a, route.address);
  for (const encryption of ["wireguard", "none"]) await switchUnderTraffic(t, encryption);
});

test("with WireGuard's ports blocked the link fails closed, until it is made plain again", async (t) => {
  await dropOnWire(t, `udp dport ${port + 5}-${port + 7}`);
  await edit({ encryption: "wireguard" });
  const reaches = (reason) =>
    conditionBecomes(cluster, "aerolink", link.name, reason, { type: "Encrypted", timeoutMs: 120_000 });
  await reaches("Preferring");
  await assertReaches(route.from, route.address);
  await reaches("Encrypted");
  assert.deepEqual(await shown(), []);
  await edit({ encryption: "none" });
  await eventuallyReaches(route.from, route.address, { timeoutMs: 10_000 });
});
