import assert from "node:assert/strict";
import { test } from "node:test";
import {
  contains,
  formatAddress,
  overlaps,
  parseAddress,
  parsePrefix,
} from "../../../link/wire/ip/address.ts";
import { SLOW } from "../../support/slow.ts";
import { cluster, isReady, lab, Metrics, readyCondition, run, waitFor, workspace } from "../support/index.ts";
import { assertReaches, FAMILIES, getLink, PORTS, settled } from "../support/link.ts";

const { status } = await settled();
const [witness] = await (await workspace()).startPods([{ name: "witness", node: "c1-n1" }]);

const leasesOf = (space) => cluster.list("aeroleases", `--field-selector=spec.pod.namespace=${space.name}`);
const warning = (space, pattern) =>
  waitFor(`an Event like ${pattern}`, async () => (await space.warnings()).some((it) => pattern.test(it)), {
    timeoutMs: 60_000,
    intervalMs: 500,
  });

async function create(t, kind, name, spec) {
  await cluster.apply({ apiVersion: "aerolink.dev/v1alpha1", kind, metadata: { name }, spec });
  t.after(() => cluster.kubectl(["delete", kind, name, "--timeout=60s"]));
}

async function assertWitnessUntouched() {
  for (const family of FAMILIES) await assertReaches(lab.host("c1-n2"), witness.address(family));
}

test("a pod gets a /64 and an IPv4 address, or the lengths that it asks for, and all of each reaches it", async (t) => {
  const annotations = { "aerolink.dev/prefix-length": "56", "aerolink.dev/ipv4-prefix-length": "28" };
  const space = await workspace(t);
  const pods = await space.startPods([
    { name: "usual", node: "c1-n2" },
    { name: "large", node: "c1-n2", annotations },
    { name: "nearby", node: "c1-n1", annotations },
  ]);
  assert.deepEqual(
    pods.map(({ prefixes }) => prefixes.map((it) => it.split("/")[1]).join()),
    ["32,64", "28,56", "28,56"],
  );
  assert.deepEqual(
    (await leasesOf(space)).map(({ spec }) => spec.prefix).sort(),
    pods.flatMap(({ prefixes }) => prefixes).sort(),
  );
  for (const pod of pods) {
    for (const [index, prefix] of pod.prefixes.map(parsePrefix).entries()) {
      assert.ok(contains(prefix, parseAddress(pod.address(FAMILIES[index]))));
      const size = 1n << BigInt(128 - prefix.length);
      for (const offset of [0n, size / 3n, size - 1n])
        await assertReaches(await witness.network(), formatAddress(prefix.address + offset));
    }
  }
});

test(
  "100 pods started at once get disjoint prefixes from two Servers, and deleting them frees every lease",
  SLOW,
  async (t) => {
    const space = await workspace(t);
    const plans = Array.from({ length: 100 }, (_, i) => ({
      name: `pod-${i}`,
      node: lab.nodes[i % lab.nodes.length].name,
    }));
    const routesAtEachServer = () =>
      Promise.all(
        status.servers.map(async ({ node }) =>
          (await Metrics.scrape([lab.host(node)], PORTS.serverMetrics)).sum("aerolink_routes"),
        ),
      );
    const agreeWithLeases = async () => {
      const { length } = await cluster.list("aeroleases");
      assert.deepEqual(await routesAtEachServer(), [length, length]);
      return true;
    };
    const pods = await space.startPods(plans, { timeoutMs: 400_000, intervalMs: 3000 });
    await waitFor("both Servers to route every lease", agreeWithLeases, {
      timeoutMs: 60_000,
      intervalMs: 1000,
    });
    // On a machine that is short of CPU an ADD may be told to try later, but none may be refused.
    assert.deepEqual(
      (await space.warnings()).filter((it) => /refused/.test(it)),
      [],
    );

    const prefixes = pods.flatMap((pod) => pod.prefixes.map(parsePrefix));
    assert.equal(prefixes.length, 200);
    assert.ok(prefixes.every((a, i) => prefixes.every((b, j) => i === j || !overlaps(a, b))));
    const leases = await leasesOf(space);
    assert.equal(leases.length, 200);
    const addresses = pods.flatMap((pod) => FAMILIES.map((family) => pod.address(family)));
    await run(
      (await witness.network()).inNetwork([
        "sh",
        "-ec",
        'for a; do ping -n -c 1 -W 3 "$a"; done',
        "sh",
        ...addresses,
      ]),
    );

    await space.kubectl(["delete", "pods", "--all", "--wait=false"]);
    await waitFor("the leases to go", async () => (await leasesOf(space)).length === 0, {
      timeoutMs: 240_000,
      intervalMs: 2000,
    });
    await waitFor("both Servers to forget them", agreeWithLeases);
  },
);

test(
  "a namespace's own pool serves it alone; when it is full the pod's Event says so, until a lease is free",
  SLOW,
  async (t) => {
    const space = await workspace(t, { pool: "tiny" });
    await create(t, "AeroPrefix", "tiny", {
      cidr: "10.250.0.0/30",
      namespaceSelector: { matchLabels: { pool: "tiny" } },
    });
    await waitFor("the prefix", async () => (await getLink()).status.prefixes.includes("10.250.0.0/30"));
    const pods = await space.startPods(["a", "b", "c", "d"].map((name) => ({ name, node: "c1-n3" })));
    assert.deepEqual(
      pods.map((pod) => pod.address(4)).sort(),
      [0, 1, 2, 3].map((n) => `10.250.0.${n}`),
    );
    await assertReaches(await witness.network(), pods[0].address(4));

    await space.createPods([{ name: "fifth", node: "c1-n2" }]);
    await warning(space, /^fifth: .*AeroPrefix "?tiny\b.*(full|no free)/);
    await space.kubectl(["delete", "pod", "a"]);
    const [fifth] = await space.startPods([{ name: "fifth", node: "c1-n2" }]);
    assert.equal(fifth.address(4), pods[0].address(4));
    // The witness's node may still believe the address to be where it was.
    await waitFor("the address at its new node", () =>
      witness
        .network()
        .then((from) => assertReaches(from, fifth.address(4)))
        .then(() => true),
    );
  },
);

test("a pod's bad request gets an Event that names the cause, and leaves no lease", async (t) => {
  const space = await workspace(t);
  const cases = [
    ["words", { "aerolink.dev/prefix-length": "big" }, /aerolink.dev\/prefix-length.*"big"/],
    ["long", { "aerolink.dev/prefix-length": "80" }, /aerolink.dev\/prefix-length.*80/],
    ["short", { "aerolink.dev/ipv4-prefix-length": "8" }, /ipv4-prefix-length is "8".*default-ipv4/],
    ["nowhere", { "aerolink.dev/link": "missing" }, /missing \(annotation aerolink.dev\/link\)/],
  ] as const;
  await space.createPods(cases.map(([name, annotations]) => ({ name, annotations, node: "c1-n1" })));
  await space.startPods([{ name: "good", node: "c1-n1" }]);
  for (const [name, , cause] of cases) await warning(space, new RegExp(`^${name}: .*(${cause.source})`));
  assert.deepEqual(new Set((await leasesOf(space)).map(({ spec }) => spec.pod.name)), new Set(["good"]));
  await assertWitnessUntouched();
});

test("a bad resource is rejected or gets a condition that names the cause", async (t) => {
  await assert.rejects(create(t, "AeroPrefix", "bad", { cidr: "10.250.0.0/33" }), /must be a CIDR/);
  await assert.rejects(
    create(t, "AeroPrefix", "bad", { cidr: "fd00:1::/48", delegationLength: 40 }),
    /delegationLength is shorter/,
  );
  for (const [kind, name, spec, cause] of [
    ["AeroPrefix", "overlap", { cidr: "10.244.8.0/24" }, /default-ipv4/],
    ["AeroPrefix", "orphan", { cidr: "10.251.0.0/24", link: "missing" }, /missing/],
    ["AeroLink", "clash", { port: 8065 }, /default/],
  ] as const) {
    await create(t, kind, name, spec);
    const condition = await waitFor(`${name}'s condition`, async () =>
      readyCondition(await cluster.get(kind, name)),
    );
    assert.equal(condition.status, "False");
    assert.match(condition.message, cause);
  }
  assert.ok(isReady(await getLink()));
  await assertWitnessUntouched();
});
