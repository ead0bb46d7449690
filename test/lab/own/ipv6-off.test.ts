/** A default install on an IPv4 cluster whose second and third nodes have `disable_ipv6=1`. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { ExtraLink, onNode } from "../../../lab/fixtures/extra-link.ts";
import { installAerolink, loadProductImage } from "../../../lab/install.ts";
import { labDown, labUp } from "../../../lab/lifecycle.ts";
import { LabProcess } from "../../../lab/probes/processes.ts";
import { Marker, wiretap } from "../../../lab/probes/wiretap.ts";
import { DEFAULT_OPTIONS } from "../../../lab/topology.ts";

const OFF = ["c1-n2", "c1-n3"];
const TYPE = { ipv6: { type: "IPv6Available" }, forwarding: { type: "KernelForwarding" } };

process.env.AEROLINK_LAB = "ipv6-off";

await labDown();
after(() => labDown());
const lab = await labUp({ ...DEFAULT_OPTIONS, underlayFamily: "ipv4", ipFamily: "ipv4" }, { install: false });
for (const node of OFF) await lab.host(node).run(["sysctl", "--write", "net.ipv6.conf.all.disable_ipv6=1"]);
// The lab would leave out the IPv6 prefix that the chart gives every cluster by default.
await installAerolink(lab, await loadProductImage(lab), ["defaultLink.ipv6.enabled=true"]);

// These open the running lab as they load.
const { cluster, run, tcpThroughput, waitFor, withShares, workspace } = await import("../support/index.ts");
const { assertReaches, componentPods, conditionBecomes, eventuallyReaches, fullSize, growthOf, settled } =
  await import("../support/link.ts");

const podOnEachNode = (space, annotations?) =>
  space.startPods(cluster.nodes.map((node) => ({ name: node, node, annotations })));

async function assertEveryPairCarries(pods, flags = []) {
  for (const from of pods) {
    for (const to of pods.filter((pod) => pod !== from)) {
      await eventuallyReaches(await from.network(), to.address(4), { flags });
      await assertReaches(await from.network(), to.address(4), {
        flags: ["-M", "do", "-s", `${await fullSize(await from.network(), 4)}`, ...flags],
      });
    }
  }
}

test("all is ready, a condition says that IPv6 is off, and pods talk over IPv4", async (t) => {
  await settled();
  for (const node of OFF)
    await conditionBecomes(cluster, "aeroclient", `${node}.default`, "DisabledBySysctl", TYPE.ipv6);
  const pods = await podOnEachNode(await workspace(t));
  assert.deepEqual(
    pods.map(({ prefixes }) => prefixes.length),
    [2, 1, 1],
  );
  await assertEveryPairCarries(pods);
  await cluster.aeroctl(["status"]);
});

test("an encrypted link works with its Server and its Relay on such a node", async (t) => {
  const link = new ExtraLink(cluster, "encrypted");
  const space = await workspace(t);
  t.after(() => link.remove());
  const spec = { encryption: "wireguard", mtu: 1500, servers: onNode(OFF[0]), relays: onNode(OFF[0]) };
  await link.create(spec, ["10.247.0.0/16", "fd12:3456:7900::/40"]);
  const pods = await podOnEachNode(space, link.annotations);
  const marker = new Marker();
  const recording = await wiretap(lab, () => assertEveryPairCarries(pods, marker.flags));
  assert.deepEqual(recording.find(marker, []), []);

  const [, b, c] = pods;
  const route = { from: await b.network(), to: await c.network(), address: c.address(4) };
  await waitFor("a direct path", async () => {
    const growth = await growthOf([b.node], undefined, () => assertReaches(route.from, route.address));
    return growth.sum("aerolink_packets_total", { link: link.name, action: "direct" }) >= 3;
  });
  const [rate, { kernel }] = await withShares(lab.nodes, () => tcpThroughput(route, 1));
  assert.ok(rate > 0 && kernel > 0.99, `${kernel} of the bytes stayed in the kernel`);
});

test("a Server that cannot open the maps, as under SELinux, shows in the link's conditions", async () => {
  await conditionBecomes(cluster, "aerolink", "default", "InKernel", TYPE.forwarding);
  const [{ spec }] = await componentPods("server");
  const { pid } = LabProcess.find(lab.host(spec.nodeName), ["aerolink", "server"], "default");
  const inServer = (...command) => run(["nsenter", `--target=${pid}`, "--mount", "--", ...command]);
  await inServer("mount", "--types=tmpfs", "none", "/sys/fs/bpf");
  const { message } = await conditionBecomes(cluster, "aerolink", "default", "UserSpace", TYPE.forwarding);
  assert.match(message, new RegExp(`^Node ${spec.nodeName}: .*Server forwards in user space`));

  await inServer("umount", "/sys/fs/bpf");
  await conditionBecomes(cluster, "aerolink", "default", "InKernel", TYPE.forwarding);
});
