import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { linkLocalOf, planHostEnd, planLink, planPodEnd } from "../../../../cni/agent/host/routing/plan.ts";
import { widestFreeRange } from "../../../../cni/agent/host/tables/ruleset.ts";
import { parseMac } from "../../../../cni/agent/pods/mac.ts";
import { staleRoutes, subtract } from "../../../../link/datapath/netlink/diff.ts";
import { formatAddress, formatPrefix, parsePrefix } from "../../../../link/wire/ip/address.ts";

const DEVICE = { name: "dev0", ifindex: 5 };
const prefixes = (...texts) => texts.map(parsePrefix);
const POD = { mac: parseMac("0a:11:22:33:44:55"), prefixes: prefixes("10.0.0.16/28", "fd00:1::/64") };

const routesOf = ({ routes }) =>
  routes.map(({ local, destination, gateway, source }) =>
    [
      local && "local",
      formatPrefix(destination),
      gateway && `via ${formatAddress(gateway)}`,
      source && `src ${formatAddress(source)}`,
    ]
      .filter(Boolean)
      .join(" "),
  );

test("a link-local address is the MAC's modified EUI-64", () => {
  assert.equal(formatAddress(linkLocalOf(parseMac("34:56:78:9a:bc:de"))), "fe80::3656:78ff:fe9a:bcde");
});

test("a pod takes the first host of each prefix, and answers on the rest", () => {
  const plan = planPodEnd(DEVICE, POD);
  assert.deepEqual(plan.addresses.map(formatPrefix), [
    "10.0.0.17/32",
    "fd00:1::1/128",
    "fe80::811:22ff:fe33:4455/64",
  ]);
  assert.deepEqual(routesOf(plan), [
    "0.0.0.0/0 via 169.254.1.1",
    "::/0 via fe80::1",
    "local 10.0.0.16/28",
    "local fd00:1::/64",
  ]);
});

test("a further interface gets routes only in the families that it has", () => {
  const plan = planPodEnd(
    DEVICE,
    { ...POD, prefixes: prefixes("10.0.0.9/32") },
    prefixes("10.0.0.0/8", "fd00::/16"),
  );
  assert.deepEqual(routesOf(plan), ["10.0.0.0/8 via 169.254.1.1"]);
  assert.deepEqual(plan.addresses.map(formatPrefix), ["10.0.0.9/32"]);
});

test("the node routes whole prefixes, from its own address where it has one", () => {
  const own = prefixes("fd00:2::/64");
  assert.deepEqual(routesOf(planHostEnd(DEVICE, POD, own)), [
    "10.0.0.16/28 via 10.0.0.17",
    "fd00:1::/64 via fe80::811:22ff:fe33:4455 src fd00:2::1",
  ]);
  assert.deepEqual(routesOf(planLink(DEVICE, prefixes("10.0.0.0/8", "fd00::/16"), own)), [
    "10.0.0.0/8",
    "fd00::/16 src fd00:2::1",
    "local fd00:2::/64",
  ]);
});

test("a route that changes is replaced, and never deleted", () => {
  const before = planLink(DEVICE, prefixes("10.0.0.0/16", "10.1.0.0/16"), []);
  const after = planLink(DEVICE, prefixes("10.0.0.0/16"), prefixes("10.0.0.1/32"));
  assert.deepEqual(routesOf(subtract(after, before)), ["10.0.0.0/16 src 10.0.0.1"]);
  assert.deepEqual(routesOf({ routes: staleRoutes(before.routes, after.routes) }), ["10.1.0.0/16"]);
});

test("the ports for masquerade touch no link's block", () => {
  const blocks = (ports) => ports.map((first) => ({ first, count: 10 }));
  assert.deepEqual(widestFreeRange(blocks([8070, 8060])), [8080, 65535]);
  assert.deepEqual(widestFreeRange(blocks([65526])), [1024, 65525]);
  const property = fc.property(fc.array(fc.integer({ min: 1, max: 65526 }), { maxLength: 50 }), (ports) => {
    const [low, high] = widestFreeRange(blocks(ports));
    assert.ok(low >= 1024 && high <= 65535 && high - low > 1000);
    for (const port of ports) assert.ok(port + 9 < low || port > high);
  });
  fc.assert(property, { seed: 3 });
});
