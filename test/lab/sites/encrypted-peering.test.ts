/** Two encrypted links, whose IPv4 ranges differ, in clusters of which one has NATs. */
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { FIRST_PORT, PORTS_PER_LINK } from "../../../api/names.ts";
import { ExtraLink } from "../../../lab/fixtures/extra-link.ts";
import { awaitPeer, unpeerClusters } from "../../../lab/fixtures/peers.ts";
import { dropInSwitch } from "../../../lab/fixtures/switch-filter.ts";
import { Marker, wiretap } from "../../../lab/probes/wiretap.ts";
import { assertCrossesBare } from "../support/bare.ts";
import { assertReaches, becomeDirect, eventuallyReaches, FAMILIES } from "../support/link.ts";
import { c1, c2, lab, PUBLIC_LABEL, workspacesIn } from "./support.ts";

const marker = new Marker();
const links = [c1, c2].map((cluster) => new ExtraLink(cluster, "encrypted"));
const [one, two] = await workspacesIn([c1, c2]);
after(async () => {
  await unpeerClusters(c1, c2);
  await Promise.all(links.map((link) => link.remove()));
});

// So the two nodes behind NATs find their Server in different families. To go direct, they must come to agree.
const allowBothFamilies = await dropInSwitch(
  ["c1-n2-eth0", "c1-n3-eth0"],
  ["ingress"],
  ['"c1-n2-eth0" ether type ip', '"c1-n3-eth0" ether type ip6'].map(
    (from) => `iifname ${from} udp dport >= ${FIRST_PORT + PORTS_PER_LINK}`,
  ),
);
after(allowBothFamilies);
// An earlier run's holes would let them through regardless.
await Promise.all(["c1-n2", "c1-n3"].map((node) => lab.nat(node).flush()));

const placement = { replicas: 1, nodeSelector: { [PUBLIC_LABEL]: "true" } };
const spec = { encryption: "wireguard", servers: placement, relays: placement };
const [port] = await Promise.all(
  links.map((link, i) => link.create(spec, [`10.${247 + i}.0.0/16`, `fd12:3456:7${8 + i}00::/40`])),
);
const { annotations } = links[0];
const [[a, neighbor], [b]] = await Promise.all([
  one.startPods([
    { name: "a", node: "c1-n2", annotations },
    { name: "neighbor", node: "c1-n3", annotations },
  ]),
  two.startPods([{ name: "b", node: "c2-n2", annotations }]),
]);
await allowBothFamilies();

test("a token of an encrypted link is refused by a link that has no encryption", async () => {
  const token = await c1.aeroctl(["peer", "invite", "c2", "--link", "encrypted"]);
  await assert.rejects(
    c2.aeroctl(["peer", "accept", token, "--allow-unencrypted"]),
    /encryption: none and that of/,
  );
  await unpeerClusters(c1, c2);
});

test("nothing shows between clusters or through NATs, relayed or direct and bare, in either family", async () => {
  const recording = await wiretap(lab, async () => {
    const token = await c1.aeroctl(["peer", "invite", "c2", "--link", "encrypted"]);
    await c2.aeroctl(["peer", "accept", token, "--name", "c1", "--link", "encrypted"]);
    await awaitPeer(c1, c2);
    const from = await a.network();
    // Each side's routes follow its own AeroPeer.
    await eventuallyReaches(from, b.address(6));
    for (const to of [b, neighbor]) {
      for (const family of FAMILIES) {
        await assertReaches(from, to.address(family), { flags: marker.flags });
        await becomeDirect(a, to.address(family));
        await assertReaches(from, to.address(family), { flags: ["-s", "1400", ...marker.flags] });
        const echo = () => assertReaches(from, to.address(family), { flags: marker.flags });
        await assertCrossesBare(lab.host(a.node), port + 6, to.address(family), echo);
      }
    }
  });
  assert.deepEqual(
    recording.find(
      marker,
      [a, b, neighbor].map((pod) => pod.address(6)),
    ),
    [],
  );
});
