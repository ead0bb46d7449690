/** Links beside the lab's own, which speaks OMNI. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { ExtraLink, onNode } from "../../../lab/fixtures/extra-link.ts";
import { ipBatch } from "../../../lab/machine/network.ts";
import { capture, cluster, dropOnWire, lab, run, workspace } from "../support/index.ts";
import {
  assertReaches,
  eventuallyReaches,
  FAMILIES,
  forceFragments,
  growthOf,
  PORTS,
} from "../support/link.ts";

const { status } = await forceFragments();
const ONE_EACH = { servers: { replicas: 1 }, relays: { replicas: 1 } };
const CIDRS = ["10.246.0.0/16", "fd12:3456:7800::/40"];
const pair = (annotations, prefix = "") =>
  ["c1-n1", "c1-n3"].map((node) => ({ name: `${prefix}${node}`, node, annotations }));

async function extraLink(t, name, spec) {
  const [space, link] = [await workspace(t), new ExtraLink(cluster, name)];
  t.after(() => link.remove());
  return { space, annotations: link.annotations, firstPort: await link.create(spec, CIDRS) };
}

test("an AERO link runs beside it, and the dissector reads all that either says", async (t) => {
  const { space, annotations, firstPort } = await extraLink(t, "classic", { ...ONE_EACH, mtu: 1500 });
  const talk = async () => {
    const pods = await space.startPods([...pair({}, "omni-"), ...pair(annotations, "aero-")]);
    for (const [from, to] of [pods.slice(0, 2), pods.slice(2)]) {
      const place = await from.network();
      for (const family of FAMILIES) {
        await assertReaches(place, to.address(family), { count: 20 });
        await assertReaches(place, to.address(family), { flags: ["-s", "1450"] });
      }
      await from.attempt(["ping", "-c", "1", "-W", "1", to.address(4).replace(/\d+\.\d+$/, "200.200")]);
    }
  };
  const fields = ["_ws.malformed", "omni.checksum.status", "aero.extension", "omni.extension"];
  const captures = [];
  const capturing = ["c1-n1", "c1-n3"]
    .flatMap((node) => [
      [node, { protocol: "omni" }],
      [node, { protocol: "aero", firstPort }],
    ])
    .reduce(
      (inner, [node, options]) =>
        async () => {
          const packets = await capture(lab.host(node), inner, { ...options, fields });
          captures.push(...packets.map((packet) => ({ ...packet, protocol: options.protocol })));
        },
      talk,
    );
  await capturing();

  assert.deepEqual(
    captures.filter(({ fields }) => fields["_ws.malformed"] || fields["omni.checksum.status"]?.includes("0")),
    [],
  );
  for (const protocol of ["aero", "omni"]) {
    const own = captures.filter((packet) => packet.protocol === protocol);
    for (const kind of [
      "DHCPv6",
      "Predirect",
      "Redirect",
      "Neighbor Solicitation",
      "Neighbor Advertisement",
      "echo reply",
    ])
      assert.ok(
        own.some((packet) => packet.kind === kind),
        `${protocol}: ${kind}`,
      );
    assert.ok(
      own.some(({ fields }) => fields[`${protocol}.extension`]),
      `${protocol}: an extension`,
    );
  }
});

test("underlays that cannot reach each other are joined by a Relay that is on both", async (t) => {
  const middle = lab.host("c1-n2");
  const sides = [
    ["west", "c1-n1", 130],
    ["east", "c1-n3", 131],
  ];
  for (const [name, node, subnet] of sides) {
    await ipBatch(middle, [
      `link add ${name} type veth peer name ${name} netns /proc/${lab.host(node).pid}/ns/net`,
    ]);
    for (const [place, host] of [
      [middle, 1],
      [lab.host(node), 2],
    ])
      await ipBatch(place, [`address add 198.18.${subnet}.${host}/24 dev ${name}`, `link set ${name} up`]);
    await cluster.kubectl(["label", "node", node, "edge=true"]);
  }
  const { space, annotations, firstPort } = await extraLink(t, "multinet", {
    protocol: "omni",
    mtu: 1500,
    underlays: sides.map(([name]) => ({ name, interface: name })),
    servers: { nodeSelector: { edge: "true" } },
    relays: onNode("c1-n2"),
  });
  t.after(() =>
    ipBatch(
      middle,
      sides.map(([name]) => `link delete ${name}`),
    ),
  );
  t.after(() => cluster.kubectl(["label", "nodes", "--all", "edge-"]));
  await dropOnWire(t, `meta l4proto { tcp, udp } th dport ${firstPort}-${firstPort + 2}`);

  const [west, east] = await space.startPods(pair(annotations));
  const from = await west.network();
  for (const family of FAMILIES) await eventuallyReaches(from, east.address(family), { timeoutMs: 60_000 });
  const growth = await growthOf([middle.name], firstPort + 4, async () => {
    await assertReaches(from, east.address(4));
    await assertReaches(from, east.address(6), { flags: ["-s", "1452"] });
  });
  assert.equal(growth.sum("aerolink_packets_total", { action: "forwarded" }), 12);
});

test("a node's only Server, cut off from the API server, has another delegate as its Hub", async (t) => {
  const edge = status.servers.find(({ node }) => node !== "c1-n1");
  const hub = status.servers.find((server) => server !== edge);
  const node = cluster.nodes.find((name) => !status.servers.some((server) => server.node === name));
  const space = await workspace(t);
  const [other] = await space.startPods([{ name: "other", node: hub.node }]);
  for (const [header, family] of [
    ["ip", 4],
    ["ip6", 6],
  ])
    await dropOnWire(
      t,
      `${header} saddr ${lab.address(node, family)} ${header} daddr ${lab.address(hub.node, family)} udp dport ${PORTS.server}`,
    );
  const nft = (input) => run(lab.host(edge.node).inNetwork(["nft", "--file", "-"]), { input });
  await nft(
    "table inet cut { chain out { type filter hook output priority 0; tcp dport 6443 reject with tcp reset; }; }\n",
  );
  let pod;
  const packets = await capture(
    lab.host(node),
    async () => {
      [pod] = await space.startPods([{ name: "pod", node }]);
    },
    { fields: ["icmpv6.nd.ra.flag.p", "dhcpv6.iaprefix.pref_addr"] },
  ).finally(() => nft("delete table inet cut\n"));
  const granted = packets.filter(
    ({ fields }) => fields["dhcpv6.msgtype"]?.[0] === "7" && fields["dhcpv6.iaprefix.pref_addr"],
  );
  assert.ok(
    granted.some(({ fields }) => fields["icmpv6.nd.ra.flag.p"]?.[0] === "1"),
    "an RA that a proxy has passed on",
  );
  await assertReaches(await pod.network(), other.address(6));
});
