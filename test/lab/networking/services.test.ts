import assert from "node:assert/strict";
import { test } from "node:test";
import { TOOLS_IMAGE } from "../../../lab/images/lab-images.ts";
import { addressBytes, parseAddress } from "../../../link/wire/ip/address.ts";
import {
  cluster,
  lab,
  run,
  startUntil,
  tcpThroughput,
  waitFor,
  withShares,
  workspace,
} from "../support/index.ts";
import { becomeDirect, FAMILIES, settled } from "../support/link.ts";
import {
  answers,
  ask,
  createService,
  echoes,
  linkAddress,
  parseAnswer,
  SERVER_PORTS,
  serverPod,
  sh,
} from "../support/services.ts";

await settled();
const space = await workspace();
const HOST_PORT = 18_080;
await cluster.apply({
  apiVersion: "v1",
  kind: "Pod",
  metadata: { name: "published", namespace: space.name },
  spec: {
    nodeName: "c1-n3",
    terminationGracePeriodSeconds: 1,
    containers: [
      {
        name: "tools",
        image: TOOLS_IMAGE,
        command: serverPod("published", "c1-n3").command,
        ports: [{ containerPort: SERVER_PORTS.http, hostPort: HOST_PORT }],
      },
    ],
  },
});
const [a, b, client, onHost] = await space.startPods([
  serverPod("a", "c1-n1", { labels: { app: "web", pod: "a" } }),
  serverPod("b", "c1-n2", { labels: { app: "web", pod: "b" } }),
  { name: "client", node: "c1-n1" },
  { name: "on-host", node: "c1-n3", hostNetwork: true },
]);
const [from, to, h1] = [await client.network(), await b.network(), lab.host("h1")];
const [onlyB, local, sticky] = await Promise.all([
  createService(space, "only-b", { pod: "b" }, { type: "NodePort" }),
  createService(
    space,
    "local",
    { app: "web" },
    { type: "NodePort", externalTrafficPolicy: "Local", internalTrafficPolicy: "Local" },
  ),
  createService(space, "sticky", { app: "web" }, { sessionAffinity: "ClientIP" }),
]);

const LARGE = "0123456789".repeat(2000);
const repeat = (times, action) => Promise.all(Array.from({ length: times }, action));

for (const family of FAMILIES) {
  const source = client.address(family);

  test(`IPv${family}: Service traffic between nodes keeps its source, and stays in the kernel`, async () => {
    await answers({ server: "b", source }, from, onlyB.address(family));
    await becomeDirect(client, b.address(family));
    const [rate, shares] = await withShares(lab.nodes, () =>
      tcpThroughput({ from, to, address: onlyB.address(family) }, 1),
    );
    assert.ok(rate > 0 && shares.kernel > 0.999 && shares.direct > 0.999, JSON.stringify(shares));
  });

  test(`IPv${family}: a Service's only backend can call it`, async () => {
    assert.equal((await ask(to, onlyB.address(family)))?.server, "b");
    assert.ok(await echoes(to, onlyB.address(family), "hairpin"));
  });

  test(`IPv${family}: fragmented UDP crosses a Service`, async () => {
    assert.ok(await echoes(from, onlyB.address(family), LARGE));
    assert.ok(await echoes(lab.host("c1-n3"), onlyB.address(family), LARGE));
  });

  test(`IPv${family}: externalTrafficPolicy Cluster serves at any node, from its address on the link`, async () => {
    for (const node of ["c1-n1", "c1-n3"])
      await answers(
        { server: "b", source: await linkAddress(node, family) },
        h1,
        lab.address(node, family),
        onlyB.nodePort,
      );
    assert.equal((await ask(h1, lab.address("c1-n2", family), onlyB.nodePort))?.server, "b");
  });

  test(`IPv${family}: the Local policies keep the source, and use no other node's backend`, async () => {
    for (const pod of [a, b])
      await answers(
        { server: pod.name, source: lab.address("h1", family) },
        h1,
        lab.address(pod.node, family),
        local.nodePort,
      );
    assert.deepEqual(
      await repeat(8, () => ask(from, local.address(family))),
      Array(8).fill({ server: "a", source }),
    );
    const withNoBackend = [
      ask(h1, lab.address("c1-n3", family), local.nodePort),
      ask(lab.host("c1-n3"), local.address(family)),
    ];
    assert.deepEqual(await Promise.all(withNoBackend), [undefined, undefined]);
  });

  test(`IPv${family}: session affinity holds a client to one backend`, async () => {
    const first = await waitFor("the Service", () => ask(from, sticky.address(family)));
    assert.deepEqual(await repeat(12, () => ask(from, sticky.address(family))), Array(12).fill(first));
  });

  test(`IPv${family}: a node and its host-network pods reach any pod, from its address on the link`, async () => {
    for (const node of cluster.nodes)
      assert.deepEqual(await ask(lab.host(node), b.address(family)), {
        server: "b",
        source: await linkAddress(node, family),
      });
    const expected = { server: "b", source: await linkAddress(onHost.node, family) };
    for (const address of [b.address(family), onlyB.address(family)])
      assert.deepEqual(await ask({ inNetwork: (command) => onHost.execCommand(command) }, address), expected);
  });

  test(`IPv${family}: a hostPort serves the outside with its source kept, and pods and nodes too`, async () => {
    const address = lab.address("c1-n3", family);
    await answers({ server: "published", source: lab.address("h1", family) }, h1, address, HOST_PORT);
    for (const place of [from, lab.host("c1-n1"), lab.host("c1-n3")])
      assert.equal((await ask(place, address, HOST_PORT))?.server, "published");
  });
}

test("the API server reaches a pod on another node, as it would a webhook", async () => {
  const answer = await cluster.kubectl([
    "get",
    `--raw=/api/v1/namespaces/${space.name}/pods/b:${SERVER_PORTS.http}/proxy/`,
  ]);
  assert.deepEqual(parseAnswer(answer), { server: "b", source: await linkAddress("c1-n1", 4) });
});

test("each AeroClient has read kube-proxy's settings, as kubeadm makes them, and finds them compatible", async () => {
  await waitFor("the conditions", async () => {
    const reasons = (await cluster.list("aeroclients", "--field-selector=spec.link=default")).map(
      ({ status }) => status.conditions.find(({ type }) => type === "KubeProxyCompatible")?.reason,
    );
    assert.deepEqual(
      reasons,
      cluster.nodes.map(() => "PodsRecognized"),
    );
    return true;
  });
});

for (const [what, places] of [
  ["on", []],
  ["off on the underlay", [...lab.nodes, h1]],
  ["off everywhere", [...lab.nodes, h1, from, to]],
]) {
  test(`with offloads ${what}, no translation spoils a checksum`, async (t) => {
    const offloads = (state) =>
      Promise.all(places.map((place) => sh(place, `ethtool -K eth0 tx ${state} rx ${state}`)));
    t.after(() => offloads("on"));
    await offloads("off");
    const errors = () =>
      Promise.all([from, to, h1, ...lab.nodes].map((place) => sh(place, "nstat -as '*CsumErrors' | sed 1d")));
    const before = await errors();
    for (const family of FAMILIES) {
      for (const address of [b.address(family), onlyB.address(family)]) {
        assert.equal((await ask(from, address))?.server, "b");
        for (const size of [1, 1200, 1450])
          assert.ok(await echoes(from, address, LARGE.slice(0, size)), `${size} bytes to ${address}`);
      }
      // Both of these change the source as well as the destination.
      const nodePort = [
        lab.address("c1-n3", family),
        onlyB.nodePort,
        ["--data", LARGE.slice(0, 900)],
      ] as const;
      for (const place of [h1, from]) assert.equal((await ask(place, ...nodePort))?.server, "b");
    }
    assert.deepEqual(await errors(), before);
  });
}

/** The pieces of one UDP datagram: whole IPv4 packets, or what follows the IPv6 header. */
function fragments(family, id, datagram) {
  const SIZE = 1200;
  return Array.from({ length: Math.ceil(datagram.length / SIZE) }, (_, index) => {
    const [offset, more] = [index * SIZE, (index + 1) * SIZE < datagram.length ? 1 : 0];
    const header = Buffer.alloc(family === 4 ? 12 : 8);
    const data = datagram.subarray(offset, offset + SIZE);
    if (family === 6) {
      header.set([17, 0, offset >> 8, (offset & 0xf8) | more, 0, 0, 0, id]);
      return Buffer.concat([header, data]);
    }
    // The kernel fills in the length and the checksum.
    header.set([0x45, 0, 0, 0, 0, id, (more << 5) | (offset >> 11), (offset >> 3) & 0xff, 64, 17]);
    return Buffer.concat([
      header,
      ...[client, b].map((pod) => addressBytes(parseAddress(pod.address(4)))),
      data,
    ]);
  });
}

function udpDatagram(family, sourcePort, payload) {
  const datagram = Buffer.concat([Buffer.alloc(8), Buffer.from(payload)]);
  for (const [index, value] of [sourcePort, SERVER_PORTS.udpEcho, datagram.length].entries())
    datagram.writeUInt16BE(value, 2 * index);
  const summed = Buffer.concat([
    ...[client, b].map((pod) => addressBytes(parseAddress(pod.address(family)))),
    datagram,
  ]);
  let sum = 17 + datagram.length;
  for (let offset = 0; offset < summed.length; offset += 2) sum += summed.readUInt16BE(offset);
  datagram.writeUInt16BE(0xffff - (sum % 0xffff), 6);
  return datagram;
}

test("fragments that come reversed, shuffled or twice arrive intact, under a port policy", async () => {
  await cluster.apply({
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name: "echo-only", namespace: space.name },
    spec: {
      podSelector: { matchLabels: { pod: "b" } },
      ingress: [{ ports: [{ protocol: "UDP", port: SERVER_PORTS.udpEcho }] }],
    },
  });
  await answers(undefined, from, b.address(4));
  const payload = LARGE.slice(0, 4000);
  const orders = [
    [3, 2, 1, 0],
    [2, 0, 3, 1],
    [1, 1, 0, 0, 3, 3, 2],
  ];
  for (const family of FAMILIES) {
    for (const [index, order] of orders.entries()) {
      const port = 40_000 + index;
      const listen = ["timeout", "10", "socat", "-d", "-d", "-u", `UDP${family}-RECVFROM:${port}`, "-"];
      const echo = await startUntil(from.inNetwork(listen), /receiving on/);
      const pieces = fragments(family, index + 1, udpDatagram(family, port, payload));
      const target = family === 4 ? `IP4-SENDTO:${b.address(4)}:255` : `IP6-SENDTO:[${b.address(6)}]:44`;
      const script = 'while read -r line; do echo "$line" | base64 -d | socat -u - "$0"; done';
      const input = order.map((piece) => `${pieces[piece].toString("base64")}\n`).join("");
      await run(from.inNetwork(["sh", "-ec", script, target]), { input });
      assert.equal((await echo.outcome).stdout, payload, `IPv${family}, in the order ${order}`);
    }
  }
});
