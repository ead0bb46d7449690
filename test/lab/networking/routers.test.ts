import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startBird } from "../../support/network/bird.ts";
import { cluster, isReady, lab, readyCondition, waitFor, workspace } from "../support/index.ts";
import { FAMILIES, settled } from "../support/link.ts";
import { answers, serveOn, serverPod, sh } from "../support/services.ts";

const SITE = { 4: "198.51.100.1", 6: "2001:db8:100::1" };
const RANGES = ["198.51.100.0/24", "2001:db8:100::/48"];
const h1 = lab.host("h1");
const onSite = (verb) => FAMILIES.map((family) => `ip address ${verb} ${SITE[family]} dev lo`).join(";");
await sh(h1, onSite("add"));
const server = await serveOn("h1");
after(() => Promise.all([server.stop(), sh(h1, onSite("delete"))]));

const routerPeer = (spec) => ({
  apiVersion: "aerolink.dev/v1alpha1",
  kind: "AeroPeer",
  metadata: { name: "site" },
  spec: { router: { asn: 65001 }, endpoints: FAMILIES.map((family) => lab.address("h1", family)), ...spec },
});
const apply = (object) => cluster.kubectl(["apply", "--filename=-"], { input: JSON.stringify(object) });
const peerWhere = (what, holds) =>
  waitFor(
    what,
    async () => {
      const peer = await cluster.get("aeropeer", "site");
      assert.ok(holds(peer), JSON.stringify(peer.status));
      return peer;
    },
    { timeoutMs: 90_000, intervalMs: 500 },
  );
const learnedOn = (node) =>
  sh(lab.host(node), "ip -4 route show table all proto bgp; ip -6 route show table all proto bgp");

test("an AeroPeer that is a router takes one address of each family", async () => {
  const twice = routerPeer({ endpoints: ["192.0.2.1", "192.0.2.2"], acceptPrefixes: RANGES });
  await assert.rejects(apply(twice), /one address, or one of each family/);
});

test("Relays and BIRD", async (t) => {
  const bird = startBird(t, {
    inNetwork: (command) => h1.inNetwork(command),
    asn: 65001,
    neighborAsn: 64512,
    announce: [...RANGES, "203.0.113.0/24"],
  });
  const remove = () => cluster.kubectl(["delete", "aeropeer", "site", "--ignore-not-found"]);
  t.after(async () => {
    await remove();
    await waitFor("the link to forget the router", async () => !(await settled()).status.routerPrefixes);
  });
  await apply(routerPeer({ acceptPrefixes: [...RANGES, "198.18.0.0/24"] }));
  await waitFor("the link to accept the ranges", async () => (await settled()).status.routerPrefixes);
  await cluster.rolledOut("deployment/aerolink-relay-default", "aerolink-system");
  const { status } = await settled();
  const relays = status.relays.map(({ node }) => node);
  const plainNode = cluster.nodes.find((node) => !relays.includes(node));
  const pods = await (await workspace(t)).startPods([
    serverPod("far", plainNode),
    serverPod("near", relays[0]),
  ]);

  await t.test("the router learns each service prefix from each Relay, and nothing else", async () => {
    const expected = relays.flatMap((relay) =>
      status.prefixes.map((cidr) => `${cidr} via ${lab.address(relay, cidr.includes(":") ? 6 : 4)}`),
    );
    await waitFor("the routes", () => {
      assert.deepEqual(bird.learned(), expected.sort());
      return true;
    });
  });

  await t.test(
    "a range that covers nodes is refused, and a route that is not listed is counted",
    async () => {
      const { status: peer } = await peerWhere("the sessions", (it) => isReady(it) && it.status.routes === 2);
      assert.deepEqual(
        peer.refusedPrefixes.map(({ prefix, reason }) => [prefix, reason]),
        [["198.18.0.0/24", "OverlapsNode"]],
      );
      assert.equal(peer.relays[relays[0]].refusedRoutes, 1);
      assert.doesNotMatch(await learnedOn(relays[0]), /203\.0\.113/);
    },
  );

  await t.test("pods and the site reach each other, with their own addresses", async () => {
    for (const pod of pods) {
      for (const family of FAMILIES) {
        await answers({ server: "h1", source: pod.address(family) }, await pod.network(), SITE[family]);
        await sh(h1, `ping -c1 -w5 -I ${SITE[family]} ${pod.address(family)}`);
      }
    }
  });

  await t.test("other outside traffic is still masqueraded", async () => {
    await answers(
      { server: "h1", source: lab.address(plainNode, 4) },
      await pods[0].network(),
      lab.address("h1", 4),
    );
  });

  await t.test("a router that stops is named, and its routes go", async () => {
    await bird.stop();
    const peer = await peerWhere("the loss", (it) => readyCondition(it).reason === "Unreachable");
    assert.match(
      readyCondition(peer).message,
      new RegExp(`No BGP session with .*${lab.address("h1", 4)}:179`),
    );
    for (const relay of relays)
      await waitFor("the routes to go", async () => (await learnedOn(relay)) === "");
  });
});
