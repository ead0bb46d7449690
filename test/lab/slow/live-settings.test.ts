/** Each setting of the link changes under pods that were started before, with one TCP connection open throughout. */
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { after, test } from "node:test";
import { attempt, cluster, isOmni, lab, waitFor, workspace } from "../support/index.ts";
import {
  editLink,
  eventuallyReaches,
  FAMILIES,
  forceFragments,
  PORTS,
  patchOf,
  settled,
} from "../support/link.ts";
import { answers, createService, echoes, SERVER_PORTS, serveOn, serverPod, sh } from "../support/services.ts";

const FULL_SIZE = { 4: 1500 - 28, 6: 1500 - 48 };
const TCP_ECHO_PORT = 7000;
const SETTLING = { timeoutMs: 60_000 };

await forceFragments();
const space = await workspace();
const [a, b, echo] = await space.startPods([
  serverPod("a", "c1-n2"),
  serverPod("b", "c1-n3", { labels: { app: "b" } }),
  { name: "echo", node: "c1-n1", command: ["socat", `TCP4-LISTEN:${TCP_ECHO_PORT},fork`, "PIPE"] },
]);
const service = await createService(space, "b", { app: "b" });
const from = await a.network();
const outside = await serveOn("h1");
after(() => outside.stop());

const [program, ...args] = from.inNetwork(["socat", "-", `TCP:${echo.address(4)}:${TCP_ECHO_PORT},retry=20`]);
const connection = spawn(program, args);
after(() => connection.kill());
let [sent, received] = [0, 0];
connection.stdout.on("data", ({ length }) => (received += length));

/** The source port is the same each time, so that this is one long flow to conntrack. */
async function assertUdpFlowGoesOn() {
  const payload = "x".repeat(FULL_SIZE[4]);
  const target = `UDP:${service.address(4)}:${SERVER_PORTS.udpEcho},sourceport=40000,readbytes=${payload.length}`;
  const check = async () =>
    (await attempt(from.inNetwork(["socat", "-t", "2", "-", target]), { input: payload })).stdout === payload;
  await waitFor("the UDP flow to be echoed", check, SETTLING);
}

async function assertPodsWork() {
  for (const family of FAMILIES) {
    const echoed = () => echoes(from, b.address(family), "x".repeat(FULL_SIZE[family]));
    await waitFor("a datagram of full size to be echoed", echoed, SETTLING);
    // The first may be lost to an ICMP error, from which the pod learns a smaller size.
    for (const size of [FULL_SIZE[family], 5000])
      await eventuallyReaches(from, b.address(family), { flags: ["-s", `${size}`] });
    await answers({ server: "b", source: a.address(family) }, from, service.address(family));
    await answers({ server: "h1", source: lab.address(a.node, family) }, from, lab.address("h1", family));
  }
  await assertUdpFlowGoesOn();
  connection.stdin.write(Buffer.alloc(20_000));
  sent += 20_000;
  await waitFor("the TCP connection to echo", () => received === sent, SETTLING);
}

test("before any change", assertPodsWork);

for (const spec of [
  { underlays: [{ name: "wired", interface: "eth0" }], probeIntervalMs: 1_000, routeOptimization: "server" },
  { encryption: "wireguard" },
  ...(isOmni ? [] : [{ encapsulation: { type: "gre-in-udp" }, neighborDiscovery: { dhcp: true } }]),
]) {
  test(`running pods go on with ${JSON.stringify(spec)}`, async (t) => {
    await editLink(t, spec);
    await assertPodsWork();
  });
}

test("running pods go on when the link moves to another block of ports, and back", async (t) => {
  // A link whose spec loses its port stays on the block that it has, so the test itself moves it back.
  await editLink(t, { port: 8160 });
  try {
    await assertPodsWork();
  } finally {
    await patchOf(cluster, "aerolink", "default", { spec: { port: PORTS.server } });
    await settled();
  }
  await assertPodsWork();
  for (const node of lab.nodes)
    await waitFor(
      "the old devices to go",
      async () => !/^aero[a-z]+8161[ab]?\b/m.test(await sh(node, "ip -brief link")),
    );
});

test("with a higher MTU, a new pod's largest packets reach a pod that started before", async (t) => {
  await editLink(t, { mtu: 9000 });
  const [fresh] = await space.startPods([{ name: "fresh", node: "c1-n3" }]);
  const network = await fresh.network();
  assert.match(await sh(network, "ip link show eth0"), /mtu 9000 /);
  for (const pod of [a, b]) {
    for (const family of FAMILIES)
      await eventuallyReaches(network, pod.address(family), { flags: ["-s", "8952"] });
  }
  await assertPodsWork();
});

// This is last, since the pods remember the smaller size for ten minutes.
test("running pods go on with a lower MTU", async (t) => {
  await editLink(t, { mtu: 1280 });
  await waitFor("the MTU to change", async () =>
    /mtu 1280 /.test(await sh(lab.host(a.node), `ip link show aerolink${PORTS.client}`)),
  );
  await assertPodsWork();
});
