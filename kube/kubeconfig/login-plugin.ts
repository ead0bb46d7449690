/**
 * This file runs a kubeconfig's `exec` credential plugin. The client library's own runner gives it no terminal and
 * no KUBERNETES_EXEC_INFO, so a plugin that prompts would wait unseen for ever.
 */
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import type { ClusterEntry, ExecEntry } from "./files.ts";

/** The `status` of an ExecCredential. */
export interface Credential {
  readonly token?: string;
  readonly clientCertificateData?: string;
  readonly clientKeyData?: string;
  readonly expirationTimestamp?: string;
}

const CLUSTER_EXTENSION = "client.authentication.k8s.io/exec";
const MAX_OUTPUT_CHARS = 1 << 20;

export async function runLoginPlugin(
  plugin: ExecEntry,
  cluster: ClusterEntry,
  { env, hasTerminal }: { readonly env: NodeJS.ProcessEnv; readonly hasTerminal: boolean },
): Promise<Credential> {
  const { apiVersion, command, interactiveMode } = plugin;
  if (interactiveMode === "Always" && !hasTerminal)
    throw new Error(`${command} has interactiveMode Always, but standard input is not a terminal`);
  const interactive = hasTerminal && interactiveMode !== "Never";
  const spec = { interactive, cluster: plugin.provideClusterInfo ? clusterInfo(cluster) : undefined };
  const child = spawn(command, plugin.args ?? [], {
    env: {
      ...env,
      ...Object.fromEntries((plugin.env ?? []).map(({ name, value }) => [name, value])),
      KUBERNETES_EXEC_INFO: JSON.stringify({ kind: "ExecCredential", apiVersion, spec }),
    },
    stdio: interactive ? ["inherit", "pipe", "inherit"] : ["ignore", "pipe", "pipe"],
  });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"] as const) {
    child[name]?.setEncoding("utf8").on("data", (text: string) => {
      output[name] = (output[name] + text).slice(0, MAX_OUTPUT_CHARS);
      // With no terminal a plugin may still print a URL, and wait for the user to open it.
      if (name === "stderr") process.stderr.write(text);
    });
  }
  const [code, signal] = await once(child, "close").catch((error: NodeJS.ErrnoException) => {
    if (error.code !== "ENOENT") throw error;
    throw new Error(`${command} is not installed. ${plugin.installHint ?? ""}`.replace(/\s+/g, " "));
  });
  if (code !== 0)
    throw new Error(output.stderr.trim() || `${command} ended with ${signal ?? `status ${code}`}`);
  return parseCredential(command, output.stdout);
}

function parseCredential(command: string, text: string): Credential {
  try {
    const { status } = JSON.parse(text);
    if (status.token || (status.clientCertificateData && status.clientKeyData)) return status;
  } catch {
    // The parser's message would quote the output, which may hold a secret.
  }
  throw new Error(`${command} printed no ExecCredential with a token, or with a certificate and its key`);
}

function clusterInfo(cluster: ClusterEntry): object {
  const { "certificate-authority": caFile, extensions, ...fields } = cluster;
  return {
    ...fields,
    ...(caFile && { "certificate-authority-data": readFileSync(caFile, "base64") }),
    config: extensions?.find(({ name }) => name === CLUSTER_EXTENSION)?.extension,
  };
}
