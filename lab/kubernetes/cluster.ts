/** `Cluster` drives one running cluster as a user would: by kubectl, helm and aeroctl. */
import { join } from "node:path";
import type { KubernetesObject } from "@kubernetes/client-node";
import { statePath } from "../state.ts";
import { PROJECT_DIR } from "../support/cache.ts";
import { NODE } from "../support/node.ts";
import { type Command, type RunOptions, run } from "../support/run.ts";
import type { ClusterPlan } from "../topology.ts";

export class Cluster {
  readonly name: string;
  readonly nodes: readonly string[];

  constructor(plan: ClusterPlan) {
    this.name = plan.name;
    this.nodes = plan.nodes.map((node) => node.name);
  }

  /** For use on the machine. */
  get kubeconfig(): string {
    return statePath("clusters", this.name, "admin.conf");
  }

  /** For use on the lab's nodes and hosts. */
  get insideKubeconfig(): string {
    return statePath("clusters", this.name, "admin-inside.conf");
  }

  kubectlCommand(args: readonly string[]): Command {
    const cache = statePath("clusters", this.name, "cache");
    return [
      statePath("programs", "kubectl"),
      `--kubeconfig=${this.kubeconfig}`,
      `--cache-dir=${cache}`,
      ...args,
    ];
  }

  kubectl(args: readonly string[], options?: RunOptions): Promise<string> {
    return run(this.kubectlCommand(args), options);
  }

  helm(args: readonly string[]): Promise<string> {
    const env = { KUBECACHEDIR: statePath("clusters", this.name, "cache") };
    return run([statePath("programs", "helm"), `--kubeconfig=${this.kubeconfig}`, ...args], { env });
  }

  aeroctl(args: readonly string[]): Promise<string> {
    const command = [...NODE, join(PROJECT_DIR, "cli/main.ts"), ...args];
    return run(command, { env: { KUBECONFIG: this.kubeconfig } });
  }

  async apply(...items: readonly object[]): Promise<void> {
    await this.kubectl(["apply", "--server-side", "--force-conflicts", "--filename=-"], {
      input: JSON.stringify({ apiVersion: "v1", kind: "List", items }),
    });
  }

  /** Until the workload, such as `deployment/web`, has only pods of its present template, and all are available. */
  async rolledOut(workload: string, namespace: string): Promise<void> {
    await this.kubectl(["rollout", "status", workload, `--namespace=${namespace}`, "--timeout=3m"]);
  }

  /** `args` are kubectl's, such as `--namespace=shop`. */
  async get<T = KubernetesObject>(kind: string, name: string, ...args: string[]): Promise<T> {
    return JSON.parse(await this.kubectl(["get", kind, name, "--output=json", ...args])) as T;
  }

  async list<T = KubernetesObject>(kind: string, ...args: string[]): Promise<T[]> {
    return (JSON.parse(await this.kubectl(["get", kind, "--output=json", ...args])) as { items: T[] }).items;
  }
}
