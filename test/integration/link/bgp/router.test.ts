import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { pino } from "pino";
import { RouterSession } from "../../../../link/bgp/router-session.ts";
import { routerTable, syncRouterTable } from "../../../../link/runtime/infra/router-table.ts";
import { formatPrefix, parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { eventually } from "../../../support/eventually.ts";
import { startBird } from "../../../support/network/bird.ts";
import { createNamespace, isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess();

const log = pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "silent" });
const PORT = 8060;
const sh = (script) => execSync(script, { encoding: "utf8" });
const policy = (announce, accept, routeLimit = 10) => ({
  announce: announce.map(parsePrefix),
  accept: accept.map(parsePrefix),
  routeLimit,
});
const installed = () =>
  sh("ip -4 route show table all proto bgp; ip -6 route show table all proto bgp")
    .split("\n")
    .filter((line) => line.includes(`table ${routerTable(PORT)}`))
    .map((line) => line.split(" dev ")[0]);

test("a Relay and BIRD", async (t) => {
  await using site = await createNamespace();
  sh(`ip link add eth0 up type veth peer name eth0 netns ${site.pid}
    ip address add 192.0.2.1/24 dev eth0; ip address add 2001:db8::1/64 dev eth0 nodad`);
  site.sh(`ip link set eth0 up
    ip address add 192.0.2.254/24 dev eth0; ip address add 2001:db8::fe/64 dev eth0 nodad`);
  const bird = startBird(t, {
    inNetwork: (command) => ["nsenter", `--net=${site.path}`, ...command],
    asn: 65001,
    neighborAsn: 64512,
    announce: ["198.51.100.0/24", "2001:db8:100::/48", "0.0.0.0/0", "10.244.0.0/24"],
  });
  const directory = mkdtempSync(join(tmpdir(), "router-"));
  const accepted = ["198.51.0.0/16", "2001:db8:100::/40"];
  const session = new RouterSession(
    {
      asn: 65001,
      localAsn: 64512,
      routerId: "0.0.0.7",
      endpoints: ["192.0.2.254", "2001:db8::fe"].map((text) => ({ address: parseAddress(text), port: 179 })),
      socket: join(directory, "gobgpd.sock"),
      log,
      onChange: () => syncRouterTable(PORT, [session.state.routes], log),
    },
    policy(["10.244.0.0/16", "fd12::/40"], accepted),
  );
  t.after(async () => {
    await session.stop();
    rmSync(directory, { recursive: true });
  });
  const learns = (routes) => eventually(() => assert.deepEqual(bird.learned(), routes));
  const holds = (routes) => eventually(() => assert.deepEqual(installed(), routes));

  await t.test("the router learns the service prefixes, each over its own family", () =>
    learns(["10.244.0.0/16 via 192.0.2.1", "fd12::/40 via 2001:db8::1"]),
  );

  await t.test(
    "only routes within the accepted ranges are installed, and none in the main table",
    async () => {
      await holds(["198.51.100.0/24 via 192.0.2.254", "2001:db8:100::/48 via 2001:db8::fe"]);
      await eventually(() => assert.equal(session.state.refused, 2));
      assert.equal(sh("ip route show proto bgp; ip -6 route show proto bgp"), "");
    },
  );

  await t.test("changes on either side take effect", async () => {
    bird.announce(["198.51.101.0/24", "203.0.113.0/24"]);
    await holds(["198.51.101.0/24 via 192.0.2.254"]);
    session.configure(policy(["10.245.0.0/16"], ["203.0.113.0/24"]));
    await learns(["10.245.0.0/16 via 192.0.2.1"]);
    assert.deepEqual(
      session.state.routes.map(({ prefix }) => formatPrefix(prefix)),
      ["203.0.113.0/24"],
    );
  });

  await t.test("one route over the limit ends the session", async () => {
    session.configure(policy(["10.245.0.0/16"], accepted, 2));
    assert.equal(session.state.failure, undefined);
    bird.announce([1, 2, 3].map((third) => `198.51.${third}.0/24`));
    await eventually(() => assert.equal(session.state.failure, "over-limit"));
    await Promise.all([holds([]), learns([])]);
  });
});
