import assert from "node:assert/strict";
import { after, test } from "node:test";
import { UnderlayRig } from "../../../../lab/fixtures/underlays.ts";
import { countDatagrams, DATAGRAM_PORT } from "../../../../lab/probes/traffic.ts";
import { becomeDirect, growthOf } from "../../support/link.ts";
import { capture, lab, run, waitFor, workspaceIn } from "../support.ts";

const underlays = [
  { name: "wired", interface: "eth0", preferences: { default: "high" } },
  { name: "radio", interface: "eth1", preferences: { default: "low" } },
];
const rig = new UnderlayRig(lab);
after(() => rig[Symbol.asyncDispose]());
await rig.editLink({
  underlays,
  omni: {
    trafficSelectors: [
      { protocol: "UDP", port: 9, endPort: 11, underlays: ["radio"] },
      { protocol: "UDP", port: DATAGRAM_PORT, underlays: ["wired", "radio"], copy: true },
      { protocol: "ICMPv6", dscp: "AF41", underlays: ["radio"] },
    ],
  },
});
const [near, far] = rig.cluster.nodes;
const [a, b] = await (await workspaceIn(rig.cluster)).startPods([
  { name: "a", node: near },
  { name: "b", node: far },
]);
const route = { from: await a.network(), to: await b.network(), address: b.address(6) };
await becomeDirect(a, route.address);

test("selectors take traffic to an underlay by port, protocol and DSCP, in the kernel", async () => {
  await rig.waitUntilCarried(near, "eth1", route, ["-Q", "0x88"]);
  await rig.waitUntilCarried(near, "eth0", route);
  const script = 'for port in 8 9 10 11 12; do echo | socat -u - "UDP6-SENDTO:[$0]:$port"; done';
  let packets;
  const growth = await growthOf([near], undefined, async () => {
    const send = () => run(route.from.inNetwork(["sh", "-ec", script, route.address]));
    packets = await capture(lab.host(near), send, { interface: "eth1" });
  });
  const ports = packets
    .filter(({ kind }) => kind === "UDP")
    .map(({ fields }) => fields["udp.dstport"].at(-1));
  assert.deepEqual(ports, ["9", "10", "11"]);
  assert.equal(growth.sum("aerolink_packets_total", { path: "userspace" }), 0);
});

test("over two links that each lose 10%, copied traffic loses at most 2% and arrives once", async (t) => {
  await waitFor("each packet to be copied", async () => {
    const growth = await growthOf([far], undefined, () =>
      countDatagrams(route, { count: 20, payloadBytes: 100, gapMs: 2 }),
    );
    return growth.sum("aerolink_drops_total", { reason: "duplicate" }) === 20;
  });
  for (const device of ["eth0", "eth1"]) t.after(await rig.lose(device, 10));
  const { arrived, duplicates } = await countDatagrams(route, {
    count: 3_000,
    payloadBytes: 1_000,
    gapMs: 2,
  });
  t.diagnostic(`${arrived} of 3000 arrived`);
  assert.ok(arrived >= 2_940 && duplicates === 0, `${arrived} arrived, and ${duplicates} twice`);
});
