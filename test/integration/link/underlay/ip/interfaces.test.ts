import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import { watchChanges } from "../../../../../link/datapath/netlink/changes.ts";
import { Netlink } from "../../../../../link/datapath/netlink/index.ts";
import { InterfaceFinder } from "../../../../../link/underlay/ip/interfaces.ts";
import { UnderlayRoutes } from "../../../../../link/underlay/ip/underlay-routes.ts";
import { formatAddress, parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";

isolateThisProcess();

const NODE = ["192.0.2.1", "2001:db8::1"].map(parseAddress);
const SPECS = [
  { id: 4, name: "a", preferences: [], interface: "a" },
  { id: 9, name: "b", preferences: [], cidr: parsePrefix("198.51.100.0/24") },
];
const ip = (commands) => execFileSync("ip", ["-batch", "-"], { input: commands });

/** Two interfaces, and a view of them that only the kernel's announcements bring up to date. */
async function follow(t, specs) {
  for (const name of ["a", "b"]) {
    ip(
      `link add name ${name} type veth peer name far-${name}\nlink set dev ${name} up\nlink set far-${name} up`,
    );
    t.after(() => ip(`link del dev ${name}`));
  }
  ip(`address add 192.0.2.1/24 dev a
      address add 2001:db8::1/64 dev a nodad
      address add 198.51.100.1/24 dev b
      address add 2001:db8:1::1/64 dev b nodad`);
  const netlink = Netlink.open();
  const [finder, routes] = [new InterfaceFinder(netlink), new UnderlayRoutes(netlink)];
  const find = () => routes.setInterfaces(finder.find(specs, NODE));
  t.after(watchChanges((changes) => find() || routes.follow(changes)));
  find();
  const seen = () =>
    routes.interfaces.map(({ id, up, addresses }) => `${id} ${up} ${addresses.map(formatAddress)}`);
  const route = (underlay, peer) => {
    const { kind, link, nextHop } = routes.to(underlay, parseAddress(peer));
    return kind === "route" ? `${netlink.getLink(link.index).name} ${formatAddress(nextHop)}` : kind;
  };
  await eventually(() => assert.ok(routes.interfaces.every(({ up }) => up)));
  return { seen, route };
}

test("underlays are found by name and by range, and lose and regain their carrier", async (t) => {
  const { seen } = await follow(t, SPECS);
  assert.deepEqual(seen(), ["4 true 192.0.2.1,2001:db8::1", "9 true 198.51.100.1,2001:db8:1::1"]);
  ip("link set far-b down");
  await eventually(() => assert.match(seen()[1], /^9 false/));
  ip("link set far-b up");
  await eventually(() => assert.match(seen()[1], /^9 true/));
  ip("address del 198.51.100.1/24 dev b");
  await eventually(() => assert.equal(seen()[1], "9 false "));
});

test("the node's address is kept while it is there, and then its interface's next stands in", async (t) => {
  const { seen } = await follow(t, []);
  ip("address add 203.0.113.1/24 dev a");
  assert.deepEqual(seen(), ["0 true 192.0.2.1,2001:db8::1"]);
  ip("address del 192.0.2.1/24 dev a");
  await eventually(() => assert.deepEqual(seen(), ["0 true 203.0.113.1,2001:db8::1"]));
});

for (const [peer, viaA, viaB] of [
  ["203.0.113.9", "192.0.2.254", "198.51.100.254"],
  ["2001:db8:9::9", "2001:db8::fe", "2001:db8:1::fe"],
]) {
  test(`each underlay reaches ${peer} by its own best route, or not at all`, async (t) => {
    const { route } = await follow(t, SPECS);
    const both = () => [route(4, peer), route(9, peer)];
    assert.deepEqual(both(), ["no_route", "no_route"]);
    ip(`route add default via ${viaA} metric 1`);
    await eventually(() => assert.deepEqual(both(), [`a ${viaA}`, "no_route"]));
    ip(`route add default via ${viaB} metric 2`);
    await eventually(() => assert.deepEqual(both(), [`a ${viaA}`, `b ${viaB}`]));
  });
}
