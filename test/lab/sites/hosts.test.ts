/** Machines outside Kubernetes: h1 on the open underlay, and h2 behind a NAT. */
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { test } from "node:test";
import { PlainHost } from "../../../lab/fixtures/hosts.ts";
import { Marker, wiretap } from "../../../lab/probes/wiretap.ts";
import { firstHost, formatAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import {
  assertReaches,
  becomeDirect,
  becomeRelayed,
  becomeUnreachable,
  conditionBecomes,
  eventuallyReaches,
  FAMILIES,
  growthOf,
  PORTS,
} from "../support/link.ts";
import { serveRecords } from "../support/name-server.ts";
import { c2, capture, dropOnWire, lab, natOf, waitFor, workspaceIn } from "./support.ts";

const [h1, h2] = ["h1", "h2"].map((name) => new PlainHost(lab.host(name)));
const [pod] = await (await workspaceIn(c2)).startPods([{ name: "pod", node: "c2-n2" }]);
const inPod = await pod.network();
const { status } = await c2.get("aerolink", "default");
const range = status.prefixes.find((it) => it.includes(":"));
const LINK_KEY = ["--link-key", status.publicKeys[0]];
const addressIn = (prefix) => formatAddress(firstHost(parsePrefix(prefix)));
const leasesOf = (name) => c2.list("aeroleases", `--field-selector=spec.client=host:${name}`);
const leasesGo = (name) => waitFor(`${name}'s leases to go`, async () => (await leasesOf(name)).length === 0);

async function enrol(t, host, flags = []) {
  // A host that is enrolled again within a few seconds keeps what it had.
  await leasesGo(host.sandbox.name);
  t.after(() => c2.kubectl(["delete", "aeroclient", host.sandbox.name, "--ignore-not-found"]));
  return host.enrol(c2, flags);
}

function join(t, host, flags, nodeFlags?) {
  const joining = host.join(flags, nodeFlags);
  t.after(joining.stop);
  return joining;
}

async function joined(joining) {
  const [, list] = await joining.says(/^Joined .* with (.*) on aerolink\d+$/);
  const prefixes = list.split(" and ");
  const address = (family) => addressIn(prefixes.find((it) => it.includes(":") === (family === 6)));
  return { prefixes, address };
}

test("a host waits for its enrolment, gets its prefixes, keeps them over a restart, and is cut off with it", async (t) => {
  const early = join(t, h1, [...LINK_KEY, "--server", status.servers[0].addresses[0]]);
  await early.says(/no AeroClient of link default has the key/);
  const flags = await enrol(t, h1, ["--prefix-length", "56"]);
  const { prefixes, address } = await joined(early);
  assert.match(prefixes.join(), /^10\.244\.\S+\/32,\S+\/56$/);
  for (const family of FAMILIES) {
    await eventuallyReaches(h1.sandbox, pod.address(family));
    await becomeDirect(pod, address(family));
  }
  assert.ok((await conditionBecomes(c2, "aeroclient", "h1", "Delegated")).message.includes(prefixes[0]));

  await early.stop();
  assert.doesNotMatch(await h1.sandbox.run(["ip", "link"]), /aerolink/);
  const again = join(t, h1, flags);
  assert.deepEqual((await joined(again)).prefixes, prefixes);
  await becomeDirect(pod, address(6));

  // It must not hear of its end, and leave by itself.
  await dropOnWire(t, `tcp dport ${PORTS.server}`);
  await c2.kubectl(["delete", "aeroclient", "h1"]);
  await becomeUnreachable(h1.sandbox, pod.address(6));
  await leasesGo("h1");
});

test("behind a NAT, a host finds the Servers by the records that aeroctl prints, and follows when one is lost", async (t) => {
  const records = await c2.aeroctl(["dns", "lab.test"]);
  assert.match(
    records,
    /^\*\.(?:[0-9a-f]\.){10}aero\.linkupnetworks\.net\. IN PTR linkupnetworks\.lab\.test\.$/m,
  );
  await serveRecords(t, records, h2.sandbox);

  await natOf(t, "h2").setKind("port-randomising");
  await enrol(t, h2, ["--via-gateway"]);
  const { address } = await joined(join(t, h2, LINK_KEY));
  const packets = await capture(h2.sandbox, async () => {
    for (let round = 0; round < 3; round++) await becomeRelayed(pod, address(6));
    await assertReaches(h2.sandbox, pod.address(4), { intervalMs: 500 });
  });
  assert.deepEqual(
    new Set(packets.flatMap((it) => [it.source.port, it.destination.port])),
    new Set([PORTS.server, PORTS.client]),
  );
  assert.ok(!packets.some(({ kind }) => /direct/i.test(kind)), "its gateway tells it of no neighbor");

  for (const { node } of status.servers) {
    const heal = await dropOnWire(t, `iifname "${node}-*" udp sport ${PORTS.server}`);
    await eventuallyReaches(inPod, address(6));
    await heal();
  }
});

test("an IPv6-only and an IPv4-only host talk through a Server, and a fixed prefix needs no DHCPv6", async (t) => {
  const fixed = range.replace(/00::\/40$/, "ff:ff00::/56").replace(/::\/40$/, ":ff:ff00::/56");
  await enrol(t, h1, ["--prefix", fixed]);
  await conditionBecomes(c2, "aeroclient", "h1", "Delegated");
  await enrol(t, h2);
  await dropOnWire(t, 'iifname "h1-eth*" ether type ip');
  await dropOnWire(t, 'iifname "h2-eth*" ether type ip6');
  const at = (family) => [
    ...LINK_KEY,
    "--server",
    ...status.servers.map(({ node }) => lab.address(node, family)),
  ];
  const other = await joined(join(t, h2, at(4)));
  const packets = await capture(h1.sandbox, async () => {
    assert.deepEqual((await joined(join(t, h1, at(6)))).prefixes, [fixed]);
    await eventuallyReaches(h1.sandbox, other.address(6));
    await assertReaches(h2.sandbox, addressIn(fixed), { flags: ["-s", "1452"] });
  });
  assert.ok(packets.some(({ kind }) => kind === "echo request"));
  assert.ok(!packets.some(({ kind }) => kind === "DHCPv6"));
});

test("a fixed prefix that is in use, or outside the link, gets a condition that says so", async (t) => {
  await enrol(t, h1, ["--prefix", pod.prefixes[0]]);
  await enrol(t, h2, ["--prefix", "fd99::/64"]);
  await conditionBecomes(c2, "aeroclient", "h1", "PrefixInUse");
  await conditionBecomes(c2, "aeroclient", "h2", "OutsideLink");
  await assertReaches(lab.host("c2-n1"), pod.address(4));
});

test("a host whose clock is off says so, and its messages are counted", async (t) => {
  const flags = await enrol(t, h1);
  const late = ["--import", "data:text/javascript,const{now}=Date;Date.now=()=>now()-120000"];
  const growth = await growthOf(
    status.servers.map(({ node }) => node),
    PORTS.serverMetrics,
    () => join(t, h1, flags, late).says(/the clock here is about 120 s behind that of Server/),
  );
  assert.ok(growth.sum("aerolink_drops_total", { reason: "expired" }) > 0);
  assert.deepEqual(await leasesOf("h1"), []);
});

for (const encryption of ["none", "wireguard"]) {
  test(`two hosts talk with no Server, from one file (encryption: ${encryption})`, async (t) => {
    const file = h1.sandbox.path("link.yaml");
    const hosts = [
      {
        name: "h1",
        publicKey: await h1.publicKey(),
        addresses: [lab.address("h1")],
        prefixes: ["fd55:0:0:1::/64"],
      },
      { name: "h2", publicKey: await h2.publicKey(), prefixes: ["fd55:0:0:2::/64"] },
    ];
    writeFileSync(file, JSON.stringify({ link: "field", encryption, hosts }));
    const [one, two] = await Promise.all([h1, h2].map((host) => joined(join(t, host, ["--static", file]))));
    const marker = new Marker();
    await eventuallyReaches(h1.sandbox, two.address(6));
    const recording = await wiretap(lab, () =>
      assertReaches(h2.sandbox, one.address(6), { flags: marker.flags }),
    );
    assert.deepEqual(recording.find(marker, []), encryption === "none" ? ["the payload"] : []);
  });
}
