import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { UnderlayRig } from "../../../lab/fixtures/underlays.ts";
import { PROJECT_DIR } from "../../../lab/support/cache.ts";
import { becomeDirect } from "../support/link.ts";
import {
  capture,
  lab,
  ping,
  run,
  startUntil,
  tcpThroughput,
  waitFor,
  withShares,
  workspaceIn,
} from "./support.ts";

const FAMILIES = [4, 6] as const;
const EF = ["-Q", "0xb8"];
const WIRED = { name: "wired", interface: "eth0", preferences: { default: "high", EF: "low" } };
const RADIO = { name: "radio", cidr: "198.18.1.0/24", preferences: { default: "low", EF: "high" } };
const SWEEP = [process.execPath, join(PROJECT_DIR, "lab/probes/programs/size-sweep.ts")] as const;

const rig = new UnderlayRig(lab);
after(() => rig[Symbol.asyncDispose]());
await rig.editLink({ mtu: 9180, underlays: [WIRED] });
const { cluster } = rig;
const [near, far] = cluster.nodes;
const nodes = [near, far].map((node) => lab.host(node));
const space = await workspaceIn(cluster);
const [a, b, voice] = await space.startPods([
  { name: "a", node: near },
  { name: "b", node: far },
  { name: "voice", node: near, annotations: { "aerolink.dev/traffic-class": "EF" } },
]);
const [from, to] = [await a.network(), await b.network()];
const route = (family: 4 | 6 = 4) => ({ from, to, address: b.address(family) });
const carriedBy = (device, flags?) => rig.waitUntilCarried(near, device, route(), flags);
const stateOf = async (name) =>
  (await cluster.get("aeroclient", `${near}.default`)).status.underlays.find((it) => it.name === name).state;

/** What crossed each underlay between the pods, in one and the same time. */
async function captureBoth(action) {
  const options = { fields: ["ip.dsfield.dscp", "ipv6.tclass.dscp", "udp.srcport"] };
  let eth1;
  const eth0 = await capture(
    nodes[0],
    async () => {
      eth1 = await capture(nodes[0], action, { ...options, interface: "eth1" });
    },
    options,
  );
  const ends = FAMILIES.map((family) => b.address(family));
  return [eth0, eth1].map((packets) =>
    packets.filter(({ inner }) => ends.includes(inner?.source) || ends.includes(inner?.destination)),
  );
}

/** Of the outermost header, which with no tunnel is the pod's own. */
const dscpOf = ({ fields }) => (fields["ip.dsfield.dscp"] ?? fields["ipv6.tclass.dscp"])[0];
const summary = (packets) => [...new Set(packets.map((each) => `${each.kind} ${dscpOf(each)}`))].sort();

test("an underlay that is added carries EF, in the kernel, while bulk between the same pods stays on the other", async () => {
  await carriedBy("eth0", EF);
  await rig.patchLink({ underlays: [WIRED, RADIO] });
  for (const family of FAMILIES) await rig.waitUntilCarried(near, "eth1", route(family), EF);
  for (const family of FAMILIES) await becomeDirect(a, b.address(family));
  await becomeDirect(b, a.address(6));
  const sink = await startUntil(
    to.inNetwork(["iperf3", "--server", "--one-off", "--forceflush"]),
    /listening/,
  );
  const [[eth0, eth1], { kernel }] = await withShares(nodes, () =>
    captureBoth(() =>
      Promise.all([
        run(from.inNetwork(["iperf3", `--client=${b.address(4)}`, "--time=1", "--bitrate=5M"])),
        ...FAMILIES.map((family) => ping(from, b.address(family), { count: 50, flags: EF })),
      ]),
    ),
  ).finally(() => sink.stop());
  assert.deepEqual([summary(eth0), summary(eth1)], [["TCP 0"], ["echo reply 46", "echo request 46"]]);
  assert.ok(kernel > 0.999, `${kernel} of the bytes stayed in the kernel`);
});

test("a pod's traffic class takes its unmarked packets to the other underlay", async () => {
  await becomeDirect(voice, b.address(6));
  const [eth0, eth1] = await captureBoth(async () =>
    ping(await voice.network(), b.address(6), { count: 10 }),
  );
  assert.deepEqual([summary(eth0), summary(eth1)], [[], ["echo reply 46", "echo request 46"]]);
});

test("an underlay that loses its carrier or goes silent is left, and taken back", async () => {
  const plug = await rig.unplug(near, "eth1");
  await carriedBy("eth0", EF);
  await waitFor("the status to say so", async () => (await stateOf("radio")) === "down");
  await plug();
  await carriedBy("eth1", EF);
  const heal = await rig.silence(near, "eth0");
  await carriedBy("eth1");
  await heal();
  await carriedBy("eth0");
});

test("flows spread over equal underlays, and each keeps to one", async () => {
  await rig.patchLink({
    underlays: [WIRED, RADIO].map((it) => ({ ...it, preferences: { default: "high" } })),
  });
  const script =
    'for port in $(seq 40000 40031); do for size in 10 100 1000; do head -c $size /dev/zero | socat -u - "UDP4-SENDTO:$0:9,sourceport=$port"; done; done';
  const flowsOf = (packets) =>
    new Set(packets.filter(({ kind }) => kind === "UDP").map(({ fields }) => fields["udp.srcport"].at(-1)));
  await waitFor("the flows to spread", async () => {
    const [eth0, eth1] = (
      await captureBoth(() => run(from.inNetwork(["sh", "-ec", script, b.address(4)])))
    ).map(flowsOf);
    assert.deepEqual([eth0.union(eth1).size, eth0.intersection(eth1).size], [32, 0]);
    return Math.min(eth0.size, eth1.size) >= 4;
  });
});

test("when an underlay is removed and the node's address on the other changes, traffic follows", async () => {
  await rig.patchLink({ underlays: [RADIO] });
  await carriedBy("eth1");
  const restore = await rig.renumber(near, 1);
  await carriedBy("eth1");
  await restore();
  await carriedBy("eth1");
});

test("with pod MTU 9180 over a 1280 underlay that drops all ICMP, every size arrives and TCP stays in the kernel", async (t) => {
  await rig.dropIcmp("eth1");
  await rig.setMtu("eth1", 1280);
  const echo = await startUntil(to.inNetwork([...SWEEP, "echo"]), /listening/);
  t.after(() => echo.stop());
  for (const family of FAMILIES) {
    const most = `${9180 - (family === 4 ? 28 : 48)}`;
    await waitFor(
      "a full-size echo",
      async () => (await ping(from, b.address(family), { flags: ["-M", "do", "-s", most] })).length === 3,
    );
    assert.deepEqual(JSON.parse(await run(from.inNetwork([...SWEEP, "send", b.address(family), most]))), []);
    const [rate, { kernel }] = await withShares(nodes, () => tcpThroughput(route(family), 1));
    assert.ok(rate > 0 && kernel > 0.999, `${kernel} of the bytes stayed in the kernel`);
  }
});
