import assert from "node:assert/strict";
import { test } from "node:test";
import { findUplinks } from "../../../../../cni/agent/cluster/uplinks.ts";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

sh(`ip link add jumbo mtu 9000 up type veth peer name radio mtu 1400
  ip link set radio up
  ip address add 192.0.2.1/24 dev jumbo; ip address add 2001:db8:1::1/64 dev jumbo nodad
  ip address add 198.51.100.1/24 dev radio; ip address add 198.18.0.1/32 dev lo`);

const find = (addresses, underlays?) =>
  findUplinks({ spec: { underlays } }, addresses.map(parseAddress)).map(
    (it) => `${it.interface} ${it.mtu} ${it.families}`,
  );

test("the uplink is the interface that holds the node's addresses", () => {
  assert.deepEqual(find(["192.0.2.1"]), ["jumbo 9000 ipv4"]);
  assert.deepEqual(find(["2001:db8:1::1", "192.0.2.1"]), ["jumbo 9000 ipv6,ipv4"]);
  assert.deepEqual(find(["192.0.2.77"]), []);
});

test("each named underlay that the node has is an uplink", () => {
  const underlays = [
    { name: "a", interface: "jumbo" },
    { name: "b", interface: "absent" },
    { name: "c", cidr: "198.51.100.0/24" },
  ];
  assert.deepEqual(find(["192.0.2.1"], underlays), ["jumbo 9000 ipv4,ipv6", "radio 1400 ipv4"]);
});

test("an address on the loopback device counts with the default route's interface, or else with 1500", () => {
  assert.deepEqual(find(["198.18.0.1"]), ["lo 1500 ipv4"]);
  sh("ip route add default via 192.0.2.254");
  assert.deepEqual(find(["198.18.0.1"]), ["jumbo 9000 ipv4"]);
});
