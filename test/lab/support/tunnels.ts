/** AeroTunnels, their secrets, and far ends for them. */
import { rmSync, writeFileSync } from "node:fs";
import { PlainHost } from "../../../lab/fixtures/hosts.ts";
import { cluster, lab, NAMESPACE, waitFor } from "./index.ts";
import { settled } from "./link.ts";

export const KEY = "0123456789abcdef0123456789abcdef";

export function applySecrets(name, stringData) {
  return cluster.apply({
    apiVersion: "v1",
    kind: "Secret",
    metadata: { name, namespace: NAMESPACE },
    stringData,
  });
}

export function applyTunnel(name, spec) {
  return cluster.apply({ apiVersion: "aerolink.dev/v1alpha1", kind: "AeroTunnel", metadata: { name }, spec });
}

/** Until the Relays have been replaced, as they are for the first tunnel and after the last. */
export async function relaysFollow(hasTunnels) {
  await waitFor("the Relays to be replaced", async () => {
    const { spec } = await cluster.get("deployment", "aerolink-relay-default", `--namespace=${NAMESPACE}`);
    return (
      spec.template.spec.containers[0].securityContext.capabilities.add.includes("NET_RAW") === hasTunnels
    );
  });
  await cluster.rolledOut("deployment/aerolink-relay-default", NAMESPACE);
  return settled();
}

/** Until the tunnel's present spec has that reason at every Relay. */
export function tunnelBecomes(name, reason) {
  return waitFor(
    `tunnel ${name} to be ${reason}`,
    async () => {
      const { metadata, status } = await cluster.get("aerotunnel", name);
      const ready = status.conditions[0];
      if (status.observedGeneration !== metadata.generation || ready.reason !== reason)
        throw new Error(JSON.stringify(status));
      return status;
    },
    { timeoutMs: 30_000, intervalMs: 300 },
  );
}

let files = 0;

/** `aeroctl tunnel` on h1, until the test ends. */
export function farEnd(t, spec, flags = [], secret = KEY) {
  const h1 = lab.host("h1");
  const [file, secretFile] = ["yaml", "key"].map((ending) => h1.path(`tunnel-${files++}.${ending}`));
  writeFileSync(file, JSON.stringify(spec));
  writeFileSync(secretFile, secret);
  const running = new PlainHost(h1).keepRunning(["tunnel", file, "--secret-file", secretFile, ...flags]);
  t.after(async () => {
    await running.stop();
    for (const each of [file, secretFile]) rmSync(each);
  });
  return running;
}
