/** What tunnels and plain hosts put on a machine, read back with ip(8). */
import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { test } from "node:test";
import { pino } from "pino";
import { Dispatcher } from "../../../link/datapath/dispatcher.ts";
import { Netlink } from "../../../link/datapath/netlink/index.ts";
import { routeIntoLink } from "../../../link/host/routes.ts";
import { TunnelSet } from "../../../link/runtime/tunnels/tunnel-set.ts";
import { formatPrefix, parseAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import { isolateThisProcess } from "../../support/network-namespace.ts";

isolateThisProcess({ ownBpfFs: true });

const sh = (script) => execSync(script, { encoding: "utf8" });
const listed = (command) => [4, 6].flatMap((family) => JSON.parse(sh(`ip -json -${family} ${command}`)));
const addressesOn = (device) =>
  listed(`address show dev ${device}`)
    .flatMap(({ addr_info }) => addr_info)
    .filter(({ scope }) => scope !== "link")
    .map(({ local, prefixlen }) => `${local}/${prefixlen}`);
const routesOf = (protocol, device) =>
  listed(`route show table all proto ${protocol} dev ${device}`).map(({ type, dst, prefsrc }) =>
    [type, dst, prefsrc].filter(Boolean).join(" "),
  );

sh("ip link add wire up type veth peer name far; ip link set far up; ip address add 192.0.2.1/24 dev wire");

test("two tunnels of one format start together, and each one's addresses, routes and ranges follow its plan", (t) => {
  const { maps } = Dispatcher.install();
  const set = new TunnelSet({
    ...{ log: pino({ level: "silent" }), rolePort: 0, maps: () => maps, mayUseKernel: () => true },
    ...{ countDrop() {}, countCarried() {}, onChange() {} },
  });
  t.after(() => set.stop());
  const plan = (remote, address, routes) => ({
    ...{ name: remote, encapsulation: { type: "gre-in-udp" }, mtu: 1400, sources: [], destinations: [] },
    far: { kind: "endpoint", address: parseAddress(remote) },
    addresses: [{ address: parseAddress(address), length: 126 }],
    routes: routes.map(parsePrefix),
  });
  const sourcesOf = (device) => {
    const [{ ifindex }] = JSON.parse(sh(`ip -json link show ${device}`));
    return maps.tunnelRanges
      .keys((key) => key.device === ifindex && key.isSource === 1)
      .map(({ address, bits }) => formatPrefix({ address, length: bits - 64 }))
      .sort();
  };
  const sync = (...plans) =>
    set.sync(plans).map(({ ok, message, device }) => {
      assert.ok(ok, message);
      return [addressesOn(device), routesOf("static", device), sourcesOf(device)];
    });

  const steady = plan("192.0.2.3", "fd00:3::1", ["fd03::/64"]);
  const asSteady = [["fd00:3::1/126"], ["fd03::/64"], ["fd00:3::/126", "fd03::/64"]];
  assert.deepEqual(sync(plan("192.0.2.2", "10.0.2.1", ["10.1.0.0/16", "10.2.0.0/16"]), steady), [
    [["10.0.2.1/30"], ["10.1.0.0/16", "10.2.0.0/16"], ["10.0.2.0/30", "10.1.0.0/16", "10.2.0.0/16"]],
    asSteady,
  ]);

  const changed = [plan("192.0.2.2", "10.0.2.2", ["10.2.0.0/16"]), steady];
  const asChanged = [[["10.0.2.2/30"], ["10.2.0.0/16"], ["10.0.2.0/30", "10.2.0.0/16"]], asSteady];
  assert.deepEqual(sync(...changed), asChanged);

  sh("ip address flush to 10.0.2.0/30; ip -6 route flush proto static");
  assert.deepEqual(sync(...changed), asChanged);

  set.sync([]);
  assert.doesNotMatch(sh("ip -brief link"), /atun/);
  assert.deepEqual(
    maps.tunnelRanges.keys(() => true),
    [],
  );
});

test("a host's addresses and routes follow its prefixes and its link's ranges", () => {
  sh("ip link add own up type veth peer name other; ip link set other up");
  using netlink = Netlink.open();
  const device = { name: "own", ifindex: netlink.getLink("own").index };
  const sync = (own, reach) => {
    routeIntoLink(netlink, device, own.map(parsePrefix), reach.map(parsePrefix));
    return [addressesOn("own"), routesOf(175, "own").sort()];
  };

  assert.deepEqual(sync(["10.9.0.7/32", "fd09:0:0:7::/64"], ["10.9.0.0/16", "fd09::/40"]), [
    ["10.9.0.7/32", "fd09:0:0:7::1/128"],
    ["10.9.0.0/16 10.9.0.7", "fd09::/40 fd09:0:0:7::1", "local fd09:0:0:7::/64"],
  ]);
  assert.deepEqual(sync(["fd09:0:0:8::/64"], ["10.9.0.0/16", "fd09::/40", "fd0a::/40"]), [
    ["fd09:0:0:8::1/128"],
    ["fd09::/40 fd09:0:0:8::1", "fd0a::/40 fd09:0:0:8::1", "local fd09:0:0:8::/64"],
  ]);
});
