import assert from "node:assert/strict";
import { test } from "node:test";
import { NEWEST_RELEASE } from "../../../lab/kubernetes/releases.ts";
import {
  addressOn,
  allHosts,
  DEFAULT_OPTIONS,
  gatewayOn,
  planTopology,
  SITES,
  segmentOf,
  unmetNeeds,
} from "../../../lab/topology.ts";
import { parseAddress } from "../../../link/wire/ip/address.ts";

test("the largest lab has valid, distinct addresses, and port names that Linux takes", () => {
  const topology = planTopology({ ...DEFAULT_OPTIONS, clusters: 4, nodes: 50, hosts: 50, underlays: 8 });
  const hosts = allHosts(topology);
  const segments = [...topology.underlays, topology.management];
  const addresses = segments.flatMap((segment) =>
    segment.families.flatMap((family) => [
      gatewayOn(segment, family),
      ...hosts.map((host) => addressOn(segment, host, family)),
    ]),
  );
  assert.equal(new Set(addresses.map(parseAddress)).size, 251 * 9 * 2);
  assert.ok(hosts.every((host) => segments.every(({ name }) => `${host.name}-${name}`.length <= 15)));
});

test("a node's first address is of the Services' family, if the underlay has it", () => {
  const families = (options) => planTopology({ ...DEFAULT_OPTIONS, ...options }).nodeFamilies;
  assert.deepEqual(families({}), [4, 6]);
  assert.deepEqual(families({ ipFamily: "ipv6" }), [6, 4]);
  assert.deepEqual(families({ ipFamily: "ipv6", underlayFamily: "ipv4" }), [4]);
});

test("an MTU too small for IPv6 is refused only where there is IPv6", () => {
  const options = { ...DEFAULT_OPTIONS, underlayMtu: 1000 };
  assert.throws(() => planTopology(options), /IPv6 needs an --underlay-mtu of 1280/);
  assert.equal(planTopology({ ...options, underlayFamily: "ipv4" }).underlays[0].mtu, 1000);
});

test("the Debian node needs a release with kubeadm, and its kernel's parameters need the node", () => {
  const plan = (options) => () => planTopology({ ...DEFAULT_OPTIONS, ...options });
  assert.throws(plan({ debianNode: "6.1", kubernetes: NEWEST_RELEASE }), /--debian-node needs kubeadm/);
  assert.throws(plan({ debianCmdline: "ipv6.disable=1" }), /--debian-cmdline needs --debian-node/);
  assert.deepEqual(unmetNeeds(DEFAULT_OPTIONS, { debianNode: "6.12" }), ["--debian-node 6.12"]);
});

test("a running lab serves a task if it has the options asked for, and enough nodes and hosts", () => {
  const running = { ...DEFAULT_OPTIONS, nodes: 5 };
  assert.deepEqual(unmetNeeds(running, { nodes: 3, proxyMode: "iptables" }), []);
  assert.deepEqual(unmetNeeds(running, { hosts: 1, ipFamily: "ipv6" }), ["--hosts 1", "--ip-family ipv6"]);
});

test("a lab with other NATs, or too few nodes in one cluster, does not serve", () => {
  const sites = { ...DEFAULT_OPTIONS, ...SITES };
  assert.deepEqual(unmetNeeds(sites, SITES), []);
  assert.deepEqual(unmetNeeds(sites, { clusters: 2, nodes: 2 }), []);
  assert.deepEqual(unmetNeeds(sites, { clusters: 3, nodes: 2, nat: [] }), ["--nodes 2", "no --nat"]);
});

test("a host behind a NAT has private addresses, and leaves its usual ones to the NAT", () => {
  const topology = planTopology({ ...DEFAULT_OPTIONS, underlays: 2, nat: ["c1-n2"] });
  const addresses = (host) =>
    [4, 6].map((family) => addressOn(segmentOf(host, topology.underlays[1]), host, family));
  assert.deepEqual(allHosts(topology).slice(0, 2).map(addresses), [
    ["198.18.1.1", "fd00:198:18:1::1"],
    ["192.168.1.2", "fd00:192:168:1::2"],
  ]);
});

test("options that do not fit together are refused", () => {
  const plan = (options) => () => planTopology({ ...DEFAULT_OPTIONS, ...options });
  assert.throws(plan({ nat: ["c1-n4"] }), /--nat names "c1-n4", but the lab has only c1-n1, c1-n2, c1-n3/);
  assert.throws(plan({ nodes: 1, nat: ["c1-n1"] }), /--nat must leave a node of c1 for its Servers/);
  assert.throws(plan({ nodes: [2, 1] }), /--nodes lists 2 clusters, but --clusters is 1/);
  assert.throws(plan({ clusters: 2, nodes: [2, 0] }), /--nodes must be a whole number from 1/);
});
