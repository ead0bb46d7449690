/**
 * This file finds, merges and reads kubeconfigs by kubectl's rules. The client library's loader would drop fields
 * such as `tokenFile` and `as-groups`, and refuse a name that two files share.
 */
import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, dirname, join, resolve } from "node:path";
import { parse } from "yaml";
import { firstLineOf } from "../../process/errors.ts";
import { serviceAccount } from "../client/connection.ts";

/** What kubectl's flags of the same names say. */
export interface KubeconfigChoice {
  readonly kubeconfig?: string;
  readonly context?: string;
}

/** The three entry types have only the fields that our code reads. The client library reads the others. */
export interface ClusterEntry {
  server?: string;
  "certificate-authority"?: string;
  "certificate-authority-data"?: string;
  "insecure-skip-tls-verify"?: boolean;
  "tls-server-name"?: string;
  "proxy-url"?: string;
  extensions?: { name: string; extension: unknown }[];
}

export interface UserEntry {
  token?: string;
  tokenFile?: string;
  "client-certificate"?: string;
  "client-certificate-data"?: string;
  "client-key"?: string;
  "client-key-data"?: string;
  as?: string;
  "as-uid"?: string;
  "as-groups"?: string[];
  "as-user-extra"?: Record<string, string[]>;
  exec?: ExecEntry;
}

export interface ExecEntry {
  apiVersion?: string;
  command: string;
  args?: string[];
  env?: { name: string; value: string }[];
  installHint?: string;
  provideClusterInfo?: boolean;
  interactiveMode?: "Never" | "IfAvailable" | "Always";
}

/** A context with its cluster and user. Every path in it is absolute. */
export interface Context {
  /** Names it in messages. */
  readonly title: string;
  readonly namespace: string;
  readonly cluster: ClusterEntry;
  readonly userName: string;
  readonly user: UserEntry;
}

interface Kubeconfig {
  current?: string;
  readonly contexts: Map<string, { cluster?: string; user?: string; namespace?: string }>;
  readonly clusters: Map<string, ClusterEntry>;
  readonly users: Map<string, UserEntry>;
}

/** A relative `--kubeconfig` or KUBECONFIG starts at `folder`. */
export function chooseContext(choice: KubeconfigChoice, folder: string, env: NodeJS.ProcessEnv): Context {
  const candidates = candidatesOf(choice, folder, env);
  const files = candidates.filter((file) => existsSync(file));
  const config = merge(files);
  const name = choice.context || config.current;
  const isMistyped = choice.kubeconfig && files.length === 0;
  const ofPod = !name && !isMistyped && podContext(env);
  if (ofPod) return ofPod;
  if (files.length === 0) {
    throw new Error(`no kubeconfig at ${candidates.join(" or ")}; name one with --kubeconfig or KUBECONFIG`);
  }
  const source = files.join(", ");
  if (!name) throw new Error(`${source} has no current context; choose one with --context`);
  const context = config.contexts.get(name);
  if (!context) {
    const known = [...config.contexts.keys()].join(", ") || "none";
    throw new Error(`${source} has no context ${JSON.stringify(name)}; it has ${known}`);
  }
  return {
    title: `context ${name} in ${source}`,
    namespace: context.namespace || "default",
    cluster: config.clusters.get(context.cluster ?? "") ?? {},
    userName: context.user ?? "",
    user: config.users.get(context.user ?? "") ?? {},
  };
}

export function contextNames(choice: KubeconfigChoice, folder: string): string[] {
  const files = candidatesOf(choice, folder, process.env).filter((file) => existsSync(file));
  return [...merge(files).contexts.keys()];
}

function candidatesOf({ kubeconfig }: KubeconfigChoice, folder: string, env: NodeJS.ProcessEnv): string[] {
  const listed = kubeconfig ? [kubeconfig] : (env.KUBECONFIG ?? "").split(delimiter);
  const named = listed.filter(Boolean).map((file) => resolve(folder, file));
  return named.length > 0 ? named : [join(env.HOME ?? homedir(), ".kube", "config")];
}

/** In a pod that has no kubeconfig, kubectl uses the pod's service account. */
function podContext(env: NodeJS.ProcessEnv): Context | undefined {
  const account = serviceAccount(env);
  if (!account || !existsSync(account.tokenFile)) return undefined;
  const { server, caFile, tokenFile, namespaceFile } = account;
  const namespace = existsSync(namespaceFile) ? readFileSync(namespaceFile, "utf8").trim() : "";
  return {
    title: "this pod's service account",
    namespace: env.POD_NAMESPACE || namespace || "default",
    cluster: { server: server.href, "certificate-authority": caFile },
    userName: "service account",
    user: { tokenFile },
  };
}

/** The first file to give a name wins. */
function merge(files: readonly string[]): Kubeconfig {
  const config: Kubeconfig = { contexts: new Map(), clusters: new Map(), users: new Map() };
  for (const file of files) {
    try {
      addFile(config, file);
    } catch (error) {
      throw new Error(`cannot read the kubeconfig ${file}: ${firstLineOf(error)}`, { cause: error });
    }
  }
  return config;
}

function addFile(config: Kubeconfig, file: string): void {
  const document =
    parse(readFileSync(file, "utf8"), { merge: true, uniqueKeys: false, logLevel: "error" }) ?? {};
  if (typeof document !== "object" || Array.isArray(document)) throw new Error("it is not a YAML mapping");
  const absolute = (path: string): string => resolve(dirname(file), path);
  const add = (section: Map<string, object>, kind: string, pathFields: readonly string[]): void => {
    const entries = document[`${kind}s`] ?? [];
    if (!Array.isArray(entries)) throw new Error(`${kind}s is not a list`);
    for (const { name, [kind]: fields } of entries) {
      const entry = { ...fields };
      for (const field of pathFields) if (entry[field]) entry[field] = absolute(entry[field]);
      // A login plugin's bare name is looked up in PATH.
      if (entry.exec?.command?.includes("/"))
        entry.exec = { ...entry.exec, command: absolute(entry.exec.command) };
      if (!section.has(name)) section.set(name, entry);
    }
  };
  config.current ||= document["current-context"];
  add(config.contexts, "context", []);
  add(config.clusters, "cluster", ["certificate-authority"]);
  add(config.users, "user", ["client-certificate", "client-key", "tokenFile"]);
}
