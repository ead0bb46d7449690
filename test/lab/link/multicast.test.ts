import assert from "node:assert/strict";
import { test } from "node:test";
import { capture, cluster, lab, Metrics, NAMESPACE, waitFor, workspace } from "../support/index.ts";
import { editLink, forceFragments, getLink, PORTS, settled } from "../support/link.ts";
import { assertDelivered, GROUP_PORT, listen, send, untilHeard } from "../support/multicast.ts";

const GROUPS = { 4: "239.7.7.7", 6: "ff05::7:7" };

await forceFragments();
const space = await workspace();
const [sender, beside, second, third, guarded] = await space.startPods([
  { name: "sender", node: "c1-n1", labels: { role: "sender" } },
  { name: "beside", node: "c1-n1" },
  { name: "second", node: "c1-n2" },
  { name: "third", node: "c1-n3" },
  { name: "guarded", node: "c1-n3", labels: { role: "guarded" } },
]);

const listenAll = (t, pods, group, options?) =>
  Promise.all(pods.map((pod) => listen(t, pod, group, options)));
const carrying = (packets, group) => packets.filter(({ inner }) => inner?.destination === group);
const drops = async (reason) => (await Metrics.scrape(lab.nodes)).sum("aerolink_drops_total", { reason });

for (const [family, group] of Object.entries(GROUPS)) {
  test(`IPv${family} listeners on every node get each datagram once, whatever its size`, async (t) => {
    const listeners = await listenAll(t, [beside, second, third], group);
    await untilHeard(sender, group, listeners);
    for (const size of [100, 1452, 5000]) await assertDelivered(sender, group, listeners, { size });
  });

  test(`an IPv${family} listener that names a source hears no other`, async (t) => {
    const specific = family === "4" ? "232.7.7.7" : "ff3e::8000:7";
    const choosy = await listen(t, third, specific, { source: sender.address(Number(family)) });
    const open = await listen(t, guarded, specific);
    await untilHeard(sender, specific, [choosy, open]);
    await untilHeard(second, specific, [open]);
    await assertDelivered(second, specific, [open], { others: [choosy] });
  });
}

test("a group goes only to nodes that listen, and with no listener it does not leave its node", async (t) => {
  const group = GROUPS[4];
  const reaching = async (node) => {
    const packets = await capture(lab.host(node), () => send(sender, group));
    return carrying(packets, group).filter(({ destination }) => destination.port === PORTS.client);
  };
  const listener = await listen(t, second, group);
  await untilHeard(sender, group, [listener]);
  const third = lab.address("c1-n3", 4);
  assert.deepEqual(
    (await reaching("c1-n3")).filter(({ destination }) => destination.address === third),
    [],
  );

  await listener.leave();
  await waitFor("the sender's own node to drop the group", async () => {
    const scrape = () => Metrics.scrape([lab.host("c1-n1")]);
    const before = await scrape();
    await send(sender, group);
    return (await scrape()).since(before).sum("aerolink_drops_total", { reason: "no_listener" }) === 10;
  });
  await untilHeard(sender, group, [await listen(t, second, group)]);
});

test("a policy holds for multicast", async (t) => {
  const group = GROUPS[6];
  const policy = {
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name: "senders-only", namespace: space.name },
    spec: {
      podSelector: { matchLabels: { role: "guarded" } },
      policyTypes: ["Ingress", "Egress"],
      ingress: [
        {
          from: [{ podSelector: { matchLabels: { role: "sender" } } }],
          ports: [{ protocol: "UDP", port: GROUP_PORT }],
        },
      ],
    },
  };
  const [open, closed] = await listenAll(t, [third, guarded], group);
  await untilHeard(second, group, [open, closed]);
  await cluster.apply(policy);
  t.after(() => space.kubectl(["delete", "networkpolicy", "senders-only"]));
  const before = await drops("denied");
  await waitFor("the policy", async () => (await send(second, group)) && (await drops("denied")) > before);

  await assertDelivered(second, group, [open], { others: [closed] });
  await assertDelivered(sender, group, [open, closed], { size: 3000 });
  const otherPort = await listenAll(t, [third, guarded], group, { port: 5002 });
  await assertDelivered(sender, group, [otherPort[0]], { others: [otherPort[1]], port: 5002 });
  const unsent = await send(guarded, group);
  await assertDelivered(sender, group, [open]);
  assert.deepEqual(
    open.heard.filter((text) => unsent.includes(text)),
    [],
  );
});

test("a restarted agent learns its pods' groups again by asking them", async (t) => {
  const listeners = await Promise.all(Object.values(GROUPS).map((group) => listen(t, second, group)));
  const agent = ["--selector=app.kubernetes.io/component=agent", "--field-selector=spec.nodeName=c1-n2"];
  await cluster.kubectl(["delete", "pods", `--namespace=${NAMESPACE}`, ...agent]);
  for (const [i, group] of Object.values(GROUPS).entries()) await untilHeard(sender, group, [listeners[i]]);
  await settled();
});

test("where the underlay has multicast, Servers send to its group", async (t) => {
  const group = GROUPS[6];
  await editLink(t, { multicast: { underlayCIDRs: ["198.18.0.0/24"] } });
  const listeners = await listenAll(t, [beside, second, third], group);
  const servers = (await getLink()).status.servers.length;
  await untilHeard(sender, group, listeners);
  await waitFor("the copies to be shared", async () => {
    const packets = carrying(
      await capture(lab.host("c1-n3"), () => assertDelivered(sender, group, listeners)),
      group,
    );
    const shared = packets.filter(({ destination }) => destination.address === "239.192.0.7");
    assert.ok(shared.length >= 10 && shared.length <= 10 * servers, `${shared.length} went to the group`);
    assert.deepEqual(
      packets.filter(({ destination }) => destination.port === PORTS.client),
      [],
    );
    return true;
  });
  await assertDelivered(sender, group, listeners, { size: 5000 });
});
