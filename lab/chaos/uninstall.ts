/** The end of a chaos run: the steps of docs/install.md, at a bad moment, must leave the nodes as they were. */
import { join } from "node:path";
import { settleAll } from "../../process/attempts.ts";
import { waitFor } from "../../process/wait.ts";
import { IN_NAMESPACE, RELEASE } from "../install.ts";
import type { Lab } from "../lab.ts";
import { PROJECT_DIR } from "../support/cache.ts";
import { formatDuration } from "../support/progress.ts";
import { differences } from "./node-state.ts";
import { NODES, STATE_DIR } from "./testbed/placement.ts";
import type { Testbed } from "./testbed/testbed.ts";

const CLEANUP = "aerolink-cleanup";

/**
 * kube-proxy's tables and rules are its own affair. IP forwarding stays on, and IPv6's anycast routes with it.
 * A lab node has other link-local addresses after a reboot.
 */
const FOOTPRINT = `
  ip -brief link | cut -d' ' -f1 | sed 's/@.*//'
  for family in -4 -6; do ip $family route show table all | grep -v -e '^anycast' -e fe80::; ip $family rule; done
  tc qdisc show | sed 's/ refcnt.*//'
  nft list tables | grep aero; iptables-save | grep aerolink
  find /sys/fs/bpf /opt/cni/bin /etc/cni/net.d ${STATE_DIR} /run/aerolink /run/aerolink-wireguard -mindepth 1 2>/dev/null; true`;

export async function footprint(lab: Lab): Promise<string[]> {
  const nodes = lab.cluster().nodes.map(async (node) => {
    const lines = (await lab.host(node).run(["sh", "-c", FOOTPRINT])).trim().split("\n");
    return lines.map((line) => `${node}: ${line}`);
  });
  return (await settleAll(nodes)).flat();
}

export async function uninstall(
  testbed: Testbed,
  before: readonly string[],
): Promise<{ notes: string[]; violations: string[] }> {
  const { lab, cluster, image, longLived } = testbed;
  const metadata = { name: "kept", namespace: longLived.name };
  await cluster.apply({ apiVersion: "aerolink.dev/v1alpha1", kind: "AeroClaim", metadata, spec: {} });
  await longLived.kubectl(["wait", "--for=condition=Ready", "aeroclaim/kept"]);
  await testbed.wires.silence(NODES.abroad, "eth0");
  await cluster.kubectl(["delete", "deployment", "aerolink-operator", IN_NAMESPACE]);

  const began = performance.now();
  await cluster.helm(["uninstall", RELEASE, IN_NAMESPACE, "--wait"]);
  await cluster.helm([
    ...["install", CLEANUP, join(PROJECT_DIR, "charts", CLEANUP), IN_NAMESPACE, "--wait"],
    `--set-string=image.repository=${image.repository},image.tag=${image.tag}`,
  ]);
  const violations = differences(before, await footprint(lab));
  await cluster.helm(["uninstall", CLEANUP, IN_NAMESPACE]);
  await cluster.kubectl(["delete", "crd", `--selector=app.kubernetes.io/name=${RELEASE}`, "--timeout=120s"]);
  const took = formatDuration(performance.now() - began);
  await waitFor("Aerolink's pods to go", async () => (await cluster.list("pods", IN_NAMESPACE)).length === 0);
  return {
    notes: [
      "operator deleted first, peer unreachable",
      `nodes as before the install, and CRDs gone, in ${took}`,
    ],
    violations,
  };
}
