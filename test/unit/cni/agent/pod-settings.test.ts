/** How the agent reads a pod's bandwidth annotations and host ports. */
import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { hostPortsOf, planMappings } from "../../../../cni/agent/host/tables/host-ports.ts";
import { limitsOf } from "../../../../cni/agent/pods/bandwidth.ts";
import { formatAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";

const rateOf = (text) => limitsOf({ "kubernetes.io/egress-bandwidth": text }).egress;

test("a rate is a Kubernetes quantity from 1k to 1P", () => {
  const rates = {
    "1k": 1e3,
    " 10M\n": 1e7,
    "1.5G": 15e8,
    "1Mi": 2 ** 20,
    "2e6": 2e6,
    "+.5M": 5e5,
    "1P": 1e15,
    5000: 5e3,
  };
  for (const [text, rate] of Object.entries(rates)) assert.equal(rateOf(text), rate);
  for (const text of [
    "",
    "0",
    "999",
    "-1M",
    "10m",
    "10K",
    "10MB",
    "10 M",
    "1E",
    "2P",
    "1e999",
    "0x1000",
    "M",
  ])
    assert.throws(
      () => rateOf(text),
      /egress-bandwidth is ".*", but must be bits a second from 1k to 1P/,
      text,
    );
});

test("any text gives a rate within the bounds, or the error that names the annotation", () => {
  const texts = fc.string({ unit: fc.constantFrom(..."0159.+-eEkKMGPim"), maxLength: 6 });
  const property = fc.property(texts, (text) => {
    let rate;
    try {
      rate = rateOf(text);
    } catch (error) {
      return /^annotation kubernetes.io\/egress-bandwidth/.test(error.message);
    }
    return rate >= 1e3 && rate <= 1e15;
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test("host ports are kept only where portmap has published them to all", () => {
  const containers = [{ ports: [{ containerPort: 80, hostPort: 8080 }, { containerPort: 81 }] }, {}];
  assert.deepEqual(hostPortsOf({ spec: { containers, hostNetwork: true } }), []);
  const delegations = ["10.244.0.7/32", "fd00:7::/64"].map((it) => ({ prefix: parsePrefix(it) }));
  const pods = ["eth0", "net1"].map((ifname) => ({ delegations, sandbox: { ifname, addedAt: 0 } }));
  const targets = (...chain) =>
    planMappings(pods, () => hostPortsOf({ spec: { containers } }), chain).map(
      ({ protocol, hostPort, pod }) => `${protocol} ${hostPort} ${formatAddress(pod)}`,
    );
  assert.deepEqual(targets({ type: "portmap" }), ["TCP 8080 10.244.0.7", "TCP 8080 fd00:7::1"]);
  assert.deepEqual(targets({ type: "portmap", conditionsV4: ["-s", "192.0.2.0/24"] }), [
    "TCP 8080 fd00:7::1",
  ]);
  assert.deepEqual(targets({ type: "aerolink" }), []);
});
