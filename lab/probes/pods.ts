/** Pods of the tools image on chosen nodes, for the demo, the benchmark and the tests. */
import { randomBytes } from "node:crypto";
import { isIP } from "node:net";
import type { Event, Pod } from "../../api/kinds.ts";
import { ANNOTATIONS } from "../../api/names.ts";
import { isReady } from "../../api/status/conditions.ts";
import type { Family } from "../../link/wire/ip/address.ts";
import { TOOLS_IMAGE } from "../images/lab-images.ts";
import type { Cluster } from "../kubernetes/cluster.ts";
import { networkNamespaceOf } from "../kubernetes/node.ts";
import { type NetworkPlace, Sandbox } from "../machine/sandbox.ts";
import { Interrupted, uninterrupted } from "../support/interrupt.ts";
import { attempt, type Command, type Outcome, run } from "../support/run.ts";
import { together, type WaitOptions, waitFor } from "../support/wait.ts";

export interface PodPlan {
  readonly name: string;
  /** Unset: the scheduler chooses. */
  readonly node?: string;
  /** Unset: the pod idles. */
  readonly command?: Command;
  readonly labels?: Readonly<Record<string, string>>;
  readonly annotations?: Readonly<Record<string, string>>;
  /** Such as NET_ADMIN. */
  readonly capabilities?: readonly string[];
  readonly hostNetwork?: boolean;
  readonly ports?: readonly { readonly containerPort: number; readonly hostPort: number }[];
  /** The headless Service under which it has a DNS name of its own. */
  readonly subdomain?: string;
  /** It is ready while this command succeeds. */
  readonly readyIf?: Command;
  /** Its container runs, but counts as started only once this command succeeds. */
  readonly startedIf?: Command;
}

/** A Kubernetes namespace for pods that come and go together. */
export class Workspace {
  readonly cluster: Cluster;
  readonly name: string;

  private constructor(cluster: Cluster, name: string) {
    this.cluster = cluster;
    this.name = name;
  }

  static async create(
    cluster: Cluster,
    name: string,
    labels: Record<string, string> = {},
  ): Promise<Workspace> {
    const workspace = new Workspace(cluster, name);
    await cluster.apply({ apiVersion: "v1", kind: "Namespace", metadata: { name, labels } });
    await waitFor(`namespace ${name}`, () => workspace.kubectl(["get", "serviceaccount", "default"]));
    return workspace;
  }

  /** Under a name that no earlier run's namespace, perhaps still terminating, has. */
  static createUnique(cluster: Cluster, stem: string, labels?: Record<string, string>): Promise<Workspace> {
    return Workspace.create(cluster, uniqueName(stem), labels);
  }

  /** The same, with one name in all the clusters. */
  static createAcross<const Clusters extends readonly Cluster[]>(
    clusters: Clusters,
    stem: string,
  ): Promise<{ [Index in keyof Clusters]: Workspace }> {
    const name = uniqueName(stem);
    return together(clusters.map((cluster) => Workspace.create(cluster, name))) as Promise<{
      [Index in keyof Clusters]: Workspace;
    }>;
  }

  get flag(): string {
    return `--namespace=${this.name}`;
  }

  kubectl(args: readonly string[]): Promise<string> {
    return this.cluster.kubectl([this.flag, ...args]);
  }

  /** Returns without waiting for them. */
  createPods(plans: readonly PodPlan[]): Promise<void> {
    return this.cluster.apply(...plans.map((plan) => manifestOf(plan, this.name)));
  }

  /** Returns the pods in the order of their plans, once all are ready, or wait to be started, and show their prefixes. */
  async startPods<const Plans extends readonly PodPlan[]>(
    plans: Plans,
    options: WaitOptions = {},
  ): Promise<{ [Index in keyof Plans]: RunningPod }> {
    await this.createPods(plans);
    const check = async (): Promise<RunningPod[]> => {
      const pods = await this.cluster.list<Pod>("pods", this.flag);
      return plans.map(({ name, hostNetwork, startedIf }) => {
        const pod = pods.find(({ metadata }) => metadata.name === name);
        const isUp = pod && (startedIf ? pod.status?.containerStatuses?.[0]?.state?.running : isReady(pod));
        if (!pod || !isUp) throw new Error(`pod ${name} is not ready`);
        const running = new RunningPod(this, pod);
        if (!hostNetwork && running.prefixes.length === 0) throw new Error(`pod ${name} shows no prefixes`);
        return running;
      });
    };
    try {
      const pods = await waitFor("the pods to start", check, {
        timeoutMs: 120_000,
        intervalMs: 500,
        ...options,
      });
      return pods as { [Index in keyof Plans]: RunningPod };
    } catch (cause) {
      if (cause instanceof Interrupted) throw cause;
      throw new Error([(cause as Error).message, ...(await this.warnings())].join("\n"), { cause });
    }
  }

  /** The namespace's warning Events, each as `OBJECT: MESSAGE`. */
  async warnings(): Promise<string[]> {
    const events = await this.cluster.list<Event>("events", this.flag, "--field-selector=type=Warning");
    return events.map(({ involvedObject, message }) => `${involvedObject.name}: ${message}`);
  }

  /** Returns once the pods are gone. The rest of the namespace follows by itself. */
  remove(): Promise<void> {
    return uninterrupted(async () => {
      await this.kubectl(["delete", "pods", "--all", "--wait=false"]);
      await this.cluster.kubectl(["delete", "namespace", this.name, "--wait=false"]);
      const isEmpty = async (): Promise<boolean> =>
        (await this.kubectl(["get", "pods", "--output=name"])) === "";
      await waitFor(`the pods of ${this.name} to go`, isEmpty, { timeoutMs: 180_000, intervalMs: 500 });
    });
  }
}

export class RunningPod {
  readonly name: string;
  readonly uid: string;
  readonly node: string;
  /** The CIDRs that were delegated to it. */
  readonly prefixes: readonly string[];
  readonly #workspace: Workspace;
  readonly #pod: Pod;

  constructor(workspace: Workspace, pod: Pod) {
    this.name = pod.metadata.name;
    this.uid = pod.metadata.uid;
    this.node = pod.spec?.nodeName ?? "";
    this.prefixes = pod.metadata.annotations?.[ANNOTATIONS.prefixes]?.split(",") ?? [];
    this.#workspace = workspace;
    this.#pod = pod;
  }

  address(family: Family): string {
    const found = this.#pod.status?.podIPs?.find(({ ip }) => isIP(ip) === family);
    if (!found) throw new Error(`Pod ${this.name} has no IPv${family} address`);
    return found.ip;
  }

  exec(command: Command): Promise<string> {
    return run(this.execCommand(command));
  }

  attempt(command: Command): Promise<Outcome> {
    return attempt(this.execCommand(command));
  }

  execCommand(command: Command): Command {
    return this.#workspace.cluster.kubectlCommand([
      "exec",
      this.#workspace.flag,
      this.name,
      "--",
      ...command,
    ]);
  }

  /** The pod's network, entered directly: quicker than `exec`, and it needs no API server. */
  async network(): Promise<NetworkPlace> {
    return new Sandbox(this.node).innerNetwork(await this.#namespace());
  }

  /** Its network namespace, as a file of the machine. */
  async networkFile(): Promise<string> {
    return `/proc/${new Sandbox(this.node).pid}/root${(await this.#namespace()).replace(/^\/var\/run/, "/run")}`;
  }

  async remove(): Promise<void> {
    await this.#workspace.kubectl(["delete", "pod", this.name]);
  }

  #namespace(): Promise<string> {
    const container = this.#pod.status?.containerStatuses?.[0]?.containerID ?? "";
    return networkNamespaceOf(new Sandbox(this.node), container.replace("containerd://", ""));
  }
}

function uniqueName(stem: string): string {
  return `${stem}-${randomBytes(3).toString("hex")}`;
}

function manifestOf(plan: PodPlan, namespace: string): object {
  const {
    name,
    labels,
    annotations,
    node,
    hostNetwork,
    command,
    capabilities,
    ports,
    subdomain,
    readyIf,
    startedIf,
  } = plan;
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: { name, namespace, labels, annotations },
    spec: {
      nodeName: node,
      hostNetwork,
      ...(subdomain && { hostname: name, subdomain }),
      automountServiceAccountToken: false,
      // Zero would delete the object before the pod has stopped.
      terminationGracePeriodSeconds: 1,
      containers: [
        {
          name: "tools",
          image: TOOLS_IMAGE,
          imagePullPolicy: "Never",
          command,
          ports,
          readinessProbe: readyIf && { exec: { command: readyIf }, periodSeconds: 1, timeoutSeconds: 10 },
          startupProbe: startedIf && {
            exec: { command: startedIf },
            periodSeconds: 1,
            timeoutSeconds: 10,
            failureThreshold: 600,
          },
          securityContext: { capabilities: { add: capabilities } },
        },
      ],
    },
  };
}
