import assert from "node:assert/strict";
import { after, test } from "node:test";
import { addressIn, callPlugin, createSandbox, PLUGIN } from "../support/cni.ts";
import { cluster, lab, Metrics, ping, waitFor, workspace } from "../support/index.ts";
import { FAMILIES, settled } from "../support/link.ts";
import {
  answers,
  ask,
  createService,
  linkAddress,
  SERVER_PORTS,
  serverPod,
  sh,
} from "../support/services.ts";

const resource = (kind, name, spec) => ({
  apiVersion: "aerolink.dev/v1alpha1",
  kind,
  metadata: { name },
  spec,
});
const ON_STORAGE = { "aerolink.dev/link": "storage" };

await settled();
const space = await workspace();
after(async () => {
  await cluster.kubectl(["delete", "aerolink/storage", "aeroprefix/storage-ipv4", "aeroprefix/storage-ipv6"]);
  await waitFor(
    "the nodes to leave the link",
    async () => (await cluster.list("aeroclients")).length === cluster.nodes.length,
  );
});
await cluster.apply(
  resource("AeroLink", "storage", { servers: { replicas: 1 }, relays: { replicas: 1 } }),
  resource("AeroPrefix", "storage-ipv4", { link: "storage", cidr: "10.246.0.0/16" }),
  resource("AeroPrefix", "storage-ipv6", { link: "storage", cidr: "fd12:3456:7800::/40" }),
);
const storagePort = (await settled("storage")).status.port + 1;
const [web1, web2, disk1, disk2] = await space.startPods([
  serverPod("web1", "c1-n1"),
  serverPod("web2", "c1-n2", { labels: { app: "web" } }),
  serverPod("disk1", "c1-n1", { annotations: ON_STORAGE }),
  serverPod("disk2", "c1-n2", { annotations: ON_STORAGE, labels: { app: "disk" } }),
]);
const [webService, diskService] = await Promise.all(
  ["web", "disk"].map((app) => createService(space, app, { app })),
);
const [web, disk] = [await web1.network(), await disk1.network()];

async function assertEachLinkCarries(timeoutMs?) {
  for (const family of FAMILIES) {
    for (const [from, source, to, service] of [
      [web, web1, web2, webService],
      [disk, disk1, disk2, diskService],
    ]) {
      for (const address of [to.address(family), service.address(family)])
        await answers(
          { server: to.name, source: source.address(family) },
          from,
          address,
          SERVER_PORTS.http,
          timeoutMs,
        );
    }
    for (const [pod, port] of [
      [web2, undefined],
      [disk2, storagePort],
    ])
      await answers(
        { server: pod.name, source: await linkAddress("c1-n1", family, port) },
        lab.host("c1-n1"),
        pod.address(family),
      );
  }
}

test("a pod picks its link by annotation, and each link carries its own pods and Services", async () => {
  assert.match(disk1.prefixes.join(), /^10\.246\..*,fd12:3456:78/);
  await assertEachLinkCarries();
});

test("nothing crosses between links: on one node, between nodes, or through a ClusterIP", async () => {
  const before = await Metrics.scrape(lab.nodes);
  const attempts = FAMILIES.flatMap((family) => [
    ...[disk1, disk2, diskService].map((target) => ask(web, target.address(family))),
    ...[web1, web2, webService].map((target) => ask(disk, target.address(family))),
  ]);
  const toNode = FAMILIES.map(async (family) =>
    ping(web, await linkAddress("c1-n2", family, storagePort), { count: 1 }),
  );
  assert.deepEqual(await Promise.all(attempts), Array(attempts.length).fill(undefined));
  assert.deepEqual(await Promise.all(toNode), [[], []]);
  const growth = (await Metrics.scrape(lab.nodes)).since(before);
  assert.ok(growth.sum("aerolink_agent_cross_link_drops_total") >= attempts.length);
});

test("with rp_filter=1 on every interface, both links still carry", async (t) => {
  const files = "/proc/sys/net/ipv4/conf/*/rp_filter";
  const setAll = (value) =>
    Promise.all(lab.nodes.map((node) => sh(node, `for file in ${files}; do echo ${value} >$file; done`)));
  t.after(() => setAll(0));
  await setAll(1);
  await assertEachLinkCarries(5_000);
});

test("a second ADD, as Multus makes it, gives a pod net1 on another link", async (t) => {
  const sandbox = await createSandbox(t, "c1-n1", space.name);
  const call = (command, ifname, config) =>
    callPlugin(
      PLUGIN,
      command,
      { type: "aerolink", ...config },
      { space, pod: web1, container: "two-links", netns: sandbox.path, ifname },
    );
  const attachment = { name: "storage", link: "storage" };
  const eth0 = await call("ADD", "eth0", { name: "aerolink" });
  const net1 = await call("ADD", "net1", attachment);
  assert.equal(await call("CHECK", "net1", { ...attachment, prevResult: net1 }), undefined);
  for (const family of FAMILIES) {
    await answers({ server: "web2", source: addressIn(eth0, family) }, sandbox, web2.address(family));
    for (const pod of [disk1, disk2])
      await answers({ server: pod.name, source: addressIn(net1, family) }, sandbox, pod.address(family));
  }

  assert.equal(await call("DEL", "net1", attachment), undefined);
  assert.doesNotMatch(await sh(sandbox, "ip link"), /net1/);
  assert.equal((await ask(sandbox, web2.address(4)))?.server, "web2");
  assert.equal(await call("DEL", "eth0", { name: "aerolink" }), undefined);
});
