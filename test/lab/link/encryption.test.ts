import assert from "node:assert/strict";
import { mkdtempDisposableSync, readFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { ExtraLink } from "../../../lab/fixtures/extra-link.ts";
import { crash, peerCount } from "../../../lab/probes/wireguard.ts";
import { Marker, wiretap } from "../../../lab/probes/wiretap.ts";
import { SLOW } from "../../support/slow.ts";
import { aeroctlOn } from "../support/aeroctl.ts";
import { assertCrossesBare } from "../support/bare.ts";
import {
  cluster,
  dropOnWire,
  isReady,
  lab,
  Metrics,
  NAMESPACE,
  run,
  tcpThroughput,
  waitFor,
  withShares,
  workspace,
} from "../support/index.ts";
import {
  assertReaches,
  becomeDirect,
  componentPods,
  eventuallyReaches,
  FAMILIES,
  growthOf,
  settled,
} from "../support/link.ts";

const ECHO_HEADERS = { 4: 28, 6: 48 };
const marker = new Marker();
const link = new ExtraLink(cluster, "encrypted");
const { annotations } = link;

await settled();
const space = await workspace();
after(() => link.remove());

let port, a, b, c, from;
const atStart = await wiretap(lab, async () => {
  // With this MTU, full-size packets cross in fragments.
  const spec = { encryption: "wireguard", mtu: 1500, servers: { replicas: 1 }, relays: { replicas: 1 } };
  port = await link.create(spec, ["10.247.0.0/16", "fd12:3456:7900::/40"]);
  [b, c] = await space.startPods([
    { name: "b", node: "c1-n2", annotations },
    { name: "c", node: "c1-n3", annotations },
  ]);
  // It sends from its first moment to the end of this file: to a pod, and to an address that draws errors.
  const stream = (address) => `timeout 900 ping -q -i 0.05 -s 1000 ${marker.flags.join(" ")} ${address}`;
  const command = ["sh", "-c", `${stream(b.address(6))} & ${stream("fd12:3456:79ff:ffff::1")}`];
  [a] = await space.startPods([{ name: "a", node: "c1-n1", annotations, command }]);
  from = await a.network();
  await carries();
});
const WIREGUARD = { server: port + 5, client: port + 6, relay: port + 7 };

const exposed = (recording) => recording.find(marker, [a.address(6), b.address(6)]);
const infraPods = async () =>
  (await componentPods("server,relay")).filter(
    ({ metadata }) => metadata.labels["aerolink.dev/link"] === link.name,
  );
const capabilities = async () =>
  (await infraPods()).map((pod) => pod.spec.containers[0].securityContext.capabilities.add.join());

function carries(pod = a) {
  const check = async () => assertReaches(await pod.network(), b.address(6), { flags: marker.flags });
  return waitFor(`${pod.name} to reach b`, () => check().then(() => true), { timeoutMs: 90_000 });
}

/** Judged by b's replies, since a also sends to an address that nobody has. */
function goesDirect(pod, wanted = true) {
  return waitFor(`${pod.name}'s traffic to go ${wanted ? "direct" : "through the Server"}`, async () => {
    const network = await pod.network();
    const growth = await growthOf([b.node], undefined, () =>
      assertReaches(network, b.address(6), { flags: marker.flags }),
    );
    const count = (action) => growth.sum("aerolink_packets_total", { link: link.name, action });
    return count(wanted ? "direct" : "relayed") >= 3 && count(wanted ? "relayed" : "direct") === 0;
  });
}

async function assertEverySizeArrives() {
  const script = `for size in $(seq 1200 1500); do
    ping -n -c 1 -W 2 -M do ${marker.flags.join(" ")} -s $((size - $1)) "$0" >/dev/null || { echo $size; break; }
  done`;
  for (const family of FAMILIES) {
    const failing = await run(
      from.inNetwork(["sh", "-c", script, b.address(family), `${ECHO_HEADERS[family]}`]),
    );
    assert.equal(failing, "");
    await assertReaches(from, b.address(family), { flags: ["-s", "20000", ...marker.flags] });
  }
}

async function setEncryption(encryption) {
  const patch = JSON.stringify({ spec: { encryption } });
  await cluster.kubectl(["patch", "aerolink", link.name, "--type=merge", `--patch=${patch}`]);
  const wanted = encryption === "wireguard" ? "BPF,NET_ADMIN,NET_RAW" : "BPF";
  await waitFor(
    "the Server and the Relay to be replaced",
    async () =>
      (await infraPods()).every(isReady) && (await capabilities()).join(" ") === `${wanted} ${wanted}`,
    { timeoutMs: 120_000, intervalMs: 500 },
  );
  await settled(link.name);
  await goesDirect(a);
}

test("nothing of a pod's shows on the underlay while a link and its pods start", () => {
  assert.deepEqual(exposed(atStart), []);
});

test("TCP goes direct, enters WireGuard bare and stays in the kernel", async () => {
  await goesDirect(a);
  for (const family of FAMILIES) {
    await becomeDirect(b, a.address(family));
    const route = { from: await b.network(), to: from, address: a.address(family) };
    const [rate, { kernel }] = await withShares(lab.nodes, () => tcpThroughput(route, 1));
    assert.ok(rate > 0 && kernel > 0.99, `${kernel} of the bytes stayed in the kernel`);
    const echo = () => assertReaches(route.from, route.address);
    await assertCrossesBare(lab.host(b.node), WIREGUARD.client, route.address, echo);
  }
  const { stdout } = await aeroctlOn(cluster).text("path", "a", "b", space.flag);
  assert.match(stdout, /bare in wireguard/);
});

test("`aeroctl capture` sees a pod's packets inside WireGuard", async () => {
  using folder = mkdtempDisposableSync(join(tmpdir(), "encryption-"));
  const file = join(folder.path, "b.pcapng");
  const flags = ["--pod=b", space.flag, "--count=10", "--duration=30s", `--write=${file}`];
  const { code, stderr } = await aeroctlOn(cluster).text("capture", ...flags);
  assert.equal(code, 0, stderr);
  assert.ok(readFileSync(file).includes(marker.bytes));
});

test("peers come and go with traffic", async (t) => {
  const peers = () => peerCount(lab.host(c.node), WIREGUARD.client);
  const idle = await peers();
  assert.ok(idle <= 1, "a node with no traffic has no peer but its Server");
  await becomeDirect(c, b.address(6));
  assert.equal(await peers(), idle + 1);
  const metrics = await Metrics.scrape([lab.host(c.node)]);
  assert.ok(metrics.sum("aerolink_wireguard_peers", { link: link.name }) >= idle + 1);

  await t.test(
    "meanwhile, every size arrives unseen: direct, through the Server, and past a black hole",
    async (t) => {
      const recording = await wiretap(lab, async () => {
        await assertEverySizeArrives();
        const heal = await dropOnWire(t, `udp sport ${WIREGUARD.client} udp dport ${WIREGUARD.client}`);
        await goesDirect(a, false);
        await assertEverySizeArrives();
        await heal();
        await goesDirect(a);
        await dropOnWire(t, `udp dport ${WIREGUARD.server}-${WIREGUARD.relay} meta length > 1296`);
        // Each family may be on another path, and each path finds the black hole by itself.
        for (const family of FAMILIES)
          await eventuallyReaches(from, b.address(family), { flags: ["-s", "1252"] });
        await assertEverySizeArrives();
      });
      assert.deepEqual(exposed(recording), []);
    },
  );
  await t.test("the idle peer goes", SLOW, async () => {
    await waitFor("the idle peer to go", async () => (await peers()) === idle, {
      timeoutMs: 90_000,
      intervalMs: 1_000,
    });
  });
});

// This follows the count of peers, since a node keeps a replaced Server as a peer until that has been idle for a while.
test("nothing shows when wireguard-go crashes, or agents, Servers and Relays are replaced", async () => {
  const { status } = await cluster.get("aerolink", link.name);
  const recording = await wiretap(lab, async () => {
    await crash(lab.host(a.node), WIREGUARD.client);
    await crash(lab.host(status.servers[0].node), WIREGUARD.server);
    await crash(lab.host(status.relays[0].node), WIREGUARD.relay);
    await goesDirect(a);
    const old = [...(await componentPods("agent")), ...(await infraPods())];
    await cluster.kubectl([
      "delete",
      "pods",
      `--namespace=${NAMESPACE}`,
      ...old.map((it) => it.metadata.name),
    ]);
    await carries();
    await goesDirect(a);
  });
  assert.deepEqual(exposed(recording), []);
});

test("switched off, the same check finds the traffic; switched on again, it does not", async () => {
  await setEncryption("none");
  assert.deepEqual(exposed(await wiretap(lab, carries)), ["the payload", a.address(6), b.address(6)]);
  for (const node of lab.nodes) assert.doesNotMatch(await node.run(["ip", "link"]), /wg-aero/);
  await setEncryption("wireguard");
  assert.deepEqual(exposed(await wiretap(lab, () => carries(c))), []);
});
