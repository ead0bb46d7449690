/** The real kube-proxy, in this process's network namespace. Call `isolateThisProcess` first. */
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { labPrograms } from "../../../lab/programs.ts";
import { eventually } from "../eventually.ts";
import { sh } from "../node/cni-node.ts";
import type { ApiServer } from "./api-server.ts";

const TABLES = ["ip", "ip6"].flatMap((family) =>
  ["nat", "filter", "mangle", "kube-proxy"].map((name) => `${family} ${name}`),
);

/**
 * Starts it as the proxy of the Node `n1`, with these fields of a KubeProxyConfiguration, and waits for its rules
 * to name each of the addresses. It is stopped, and its rules are removed, when the test ends.
 */
export async function startKubeProxy(t, api: ApiServer, settings, addresses: string[]): Promise<void> {
  assert.equal(process.env.AEROLINK_TEST_ISOLATED, String(process.pid));
  const program = join(await labPrograms(["kube-proxy"]), "kube-proxy");
  const folder = mkdtempSync(join(tmpdir(), "aerolink-proxy-"));
  const config = {
    apiVersion: "kubeproxy.config.k8s.io/v1alpha1",
    kind: "KubeProxyConfiguration",
    hostnameOverride: "n1",
    clientConnection: { kubeconfig: api.kubeconfig, qps: 100 },
    // The defaults of these two would change the whole machine.
    oomScoreAdj: 0,
    conntrack: { maxPerCore: 0 },
    ...settings,
  };
  writeFileSync(join(folder, "config.json"), JSON.stringify(config));
  const child = spawn(program, [`--config=${folder}/config.json`], { stdio: ["ignore", "ignore", "pipe"] });
  const exited = once(child, "exit");
  let log = "";
  child.stderr.on("data", (chunk) => (log += chunk));
  t.after(async () => {
    child.kill("SIGKILL");
    await exited;
    sh(`nft '${TABLES.map((table) => `add table ${table}; delete table ${table}`).join("; ")}'`);
    rmSync(folder, { recursive: true });
  });

  const listing =
    settings.mode === "nftables"
      ? "nft list map ip kube-proxy service-ips; nft list map ip6 kube-proxy service-ips"
      : "iptables-save -t nat; ip6tables-save -t nat";
  await eventually(() => {
    assert.equal(child.exitCode, null, log);
    const rules = sh(`set +e; ${listing}; true`);
    for (const address of addresses) assert.ok(rules.includes(address), `no rule for ${address}:\n${log}`);
  });
}
