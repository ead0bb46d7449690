import assert from "node:assert/strict";
import { tmpdir } from "node:os";
import { test } from "node:test";
import { Kea, keaSubnet } from "../../support/network/kea.ts";
import { cluster, lab, ping, waitFor, workspace } from "../support/index.ts";
import { settled } from "../support/link.ts";

const RANGES = { "kea-ipv4": "10.247.0.0/16", "kea-ipv6": "fd12:3456:7900::/40" };

test("a pod gets its prefixes from Kea, uses them, and gives them back", async (t) => {
  await settled();
  const address = lab.address("h1", 6);
  const enter = (command) => [...lab.host("h1").inNetwork(command)];
  await using kea = new Kea({ enter, shared: tmpdir(), device: "eth0", address });
  const subnet6 = [
    keaSubnet(1, RANGES["kea-ipv6"], 60, "fd12:3456:7977::/48"),
    keaSubnet(2, "::ffff:10.247.0.0/112", 128, "::ffff:10.247.7.8/125"),
  ];
  await kea.start({ subnet6 });

  const [space, usual] = [await workspace(t, { addresses: "kea" }), await workspace(t)];
  const names = Object.keys(RANGES).map((name) => `aeroprefix/${name}`);
  t.after(() => cluster.kubectl(["delete", ...names]));
  await cluster.apply(
    ...Object.entries(RANGES).map(([name, cidr]) => ({
      apiVersion: "aerolink.dev/v1alpha1",
      kind: "AeroPrefix",
      metadata: { name },
      spec: { cidr, namespaceSelector: { matchLabels: { addresses: "kea" } }, dhcp: { servers: [address] } },
    })),
  );
  await cluster.kubectl(["wait", "--for=condition=Ready", ...names]);
  const [[pod], [other]] = await Promise.all([
    space.startPods([{ name: "from-kea", node: "c1-n1" }]),
    usual.startPods([{ name: "usual", node: "c1-n2" }]),
  ]);

  assert.deepEqual(pod.prefixes, ["10.247.7.8/32", "fd12:3456:7977::/60"]);
  assert.deepEqual([...kea.delegations().keys()].sort(), pod.prefixes);
  const from = await other.network();
  for (const family of [4, 6] as const)
    await waitFor("an answer", async () => (await ping(from, pod.address(family))).length === 3);

  await space.kubectl(["delete", "pod", pod.name]);
  await waitFor("Kea to hear of the release", () => kea.delegations().size === 0);
});
