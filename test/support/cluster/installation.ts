/** The chart, installed on a real API server. The operator runs as a child process, with the chart's RBAC. */
import assert from "node:assert/strict";
import { type ChildProcess, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { join } from "node:path";
import { pino } from "pino";
import {
  AERO_CLIENTS,
  AERO_LEASES,
  AERO_LINKS,
  AERO_PREFIXES,
  type AeroClient,
  DEPLOYMENTS,
  NODES,
  PODS,
  type Pod,
} from "../../../api/kinds.ts";
import { leaseName } from "../../../api/names.ts";
import { isTerminating, type Kind } from "../../../api/object.ts";
import { WatchCache } from "../../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { ignoreNotFound } from "../../../kube/client/errors.ts";
import { findCondition, nextCondition, READY, type Verdict } from "../../../kube/resources/conditions.ts";
import { parsePrefix } from "../../../link/wire/ip/address.ts";
import { freePorts } from "../ports.ts";
import { ApiServer, eventually } from "./api-server.ts";

export const ROOT = join(import.meta.dirname, "../../..");
export const CHART = join(ROOT, "charts/aerolink");
export const NAMESPACE = "aerolink-system";

export interface OperatorProcess {
  readonly child: ChildProcess;
  readonly exited: Promise<number | null>;
  output(): string;
  get(path: string): Promise<Response>;
}

export class Installation {
  readonly server: ApiServer;
  readonly api: ApiClient;
  /** InfraNode pods on these nodes crash with this log. All others become ready. */
  readonly crashes = new Map<string, string>();
  /** What these nodes' agents report in place of one uplink of 1500 bytes. With null, they report nothing. */
  readonly uplinks = new Map<string, object[] | null>();
  readonly #operators: OperatorProcess[] = [];
  readonly #excused = new Set<string>();
  #kubelet: WatchCache<Pod> | undefined;
  #reporters: WatchCache<AeroClient> | undefined;
  #agents: WatchCache<AeroClient> | undefined;

  private constructor(server: ApiServer) {
    this.server = server;
    this.api = server.admin;
  }

  static async start(helmArgs: readonly string[] = [], serviceRanges?: string): Promise<Installation> {
    const installation = new Installation(await ApiServer.start({ crds: false, serviceRanges }));
    await installation.helmInstall(helmArgs);
    installation.#reportUplinks();
    return installation;
  }

  /** Resolves with what Helm prints. */
  helmInstall(args: readonly string[] = []): Promise<string> {
    return this.server.helm([
      "upgrade",
      "--install",
      "aerolink",
      CHART,
      "-n",
      NAMESPACE,
      "--create-namespace",
      ...args,
    ]);
  }

  /** Runs the real controllers and scheduler, and stands in for the agents and for the kubelets of Aerolink's own pods. */
  async runPods(): Promise<void> {
    await this.server.startControllers();
    this.#kubelet = new WatchCache(this.api, PODS, { namespace: NAMESPACE, log: pino({ enabled: false }) });
    this.#kubelet.onChange(({ type, object }) => type !== "deleted" && this.#runPod(object));
    this.#agents = new WatchCache(this.api, AERO_CLIENTS, { log: pino({ enabled: false }) });
    const joined = { ok: true, reason: "Joined", message: "The node can attach pods." };
    this.#agents.onChange(({ type, object }) => type === "added" && this.report(object, joined));
    await Promise.all([this.#kubelet.start(), this.#agents.start()]);
  }

  /** As that AeroClient's agent would. */
  async report(client: AeroClient, verdict: Verdict): Promise<void> {
    const status = { conditions: [nextCondition(client, READY, verdict)] };
    await this.api.patch(AERO_CLIENTS, client.metadata, { status }, "status").catch(ignoreNotFound);
  }

  /** With the settings that the chart gave the operator's Deployment, but on a free loopback port. */
  async startOperator(podName = "operator-0"): Promise<OperatorProcess> {
    const deployment = await this.api.get(DEPLOYMENTS, { namespace: NAMESPACE, name: "aerolink-operator" });
    const settings = deployment.spec.template.spec.containers[0].env.find(
      ({ name }) => name === "AEROLINK_CONFIG",
    );
    const [httpPort] = await freePorts(1);
    const env = {
      ...(await this.server.envOf(NAMESPACE, "aerolink-operator")),
      AEROLINK_CONFIG: JSON.stringify({ ...JSON.parse(settings.value), httpPort }),
      POD_NAME: podName,
    };
    const operator = this.spawnOperator(env, httpPort);
    await eventually(() => operator.child.exitCode ?? operator.get("/healthz"));
    assert.equal(operator.child.exitCode, null, operator.output());
    return operator;
  }

  spawnOperator(env: Record<string, string>, httpPort?: number): OperatorProcess {
    const child = spawn(process.execPath, ["-e", "import('./operator/main.ts').then(({ main }) => main())"], {
      cwd: ROOT,
      env: { ...env, POD_NAMESPACE: NAMESPACE, POD_IP: "127.0.0.1" },
    });
    let output = "";
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk));
    const operator = {
      child,
      exited: once(child, "close").then(([code]) => code),
      output: () => output,
      get: (path: string) => fetch(`http://127.0.0.1:${httpPort}${path}`),
    };
    this.#operators.push(operator);
    return operator;
  }

  addNode(name: string, address: string, labels = {}) {
    const room = { cpu: "8", memory: "16Gi", pods: "110" };
    return this.api.create(NODES, {
      metadata: { name, labels: { "kubernetes.io/os": "linux", "kubernetes.io/hostname": name, ...labels } },
      status: { addresses: [{ type: "InternalIP", address }], capacity: room, allocatable: room },
    });
  }

  addLink(name: string, spec = {}) {
    return this.api.create(AERO_LINKS, { metadata: { name }, spec });
  }

  addPrefix(name: string, link: string, cidr: string) {
    return this.api.create(AERO_PREFIXES, { metadata: { name }, spec: { link, cidr } });
  }

  async addPod(name: string, nodeName: string) {
    const { metadata } = await this.api.create(PODS, {
      metadata: { name, namespace: "default" },
      spec: { nodeName, terminationGracePeriodSeconds: 0, containers: [{ name: "main", image: "none" }] },
    });
    return { namespace: "default", name, uid: metadata.uid };
  }

  /** As a Server would. Returns the lease's name. */
  async addLease(link: string, prefix: string, client: string, pod?: object): Promise<string> {
    const name = leaseName(parsePrefix(prefix));
    const spec = { link, prefix, client, pod, holder: randomBytes(16).toString("hex"), generation: 1 };
    await this.api.create(AERO_LEASES, { metadata: { name }, spec });
    return name;
  }

  /** Waits for a condition to have this reason, and a message that matches. Returns the object. */
  reaches(kind: Kind, name: string, reason: string, message = /./, type = "Ready") {
    return eventually(async () => {
      const object = await this.api.get(kind, name);
      const condition = findCondition(object, type);
      assert.equal(condition?.reason, reason, `${kind.kind} ${name}: ${JSON.stringify(condition)}`);
      assert.match(condition.message, message);
      assert.equal(condition.observedGeneration, object.metadata.generation);
      return object;
    }, 60_000);
  }

  goes(kind: Kind, ref): Promise<void> {
    return eventually(async () =>
      assert.ok(!(await this.api.get(kind, ref)), `${kind.kind} ${ref.name ?? ref} is still there`),
    );
  }

  /** An API server that is starting refuses everyone until it has read its roles. That is no missing verb. */
  async outage(during: () => Promise<unknown>): Promise<void> {
    await this.server.outage(during);
    for (const operator of this.#operators) {
      for (const line of operator.output().split("\n")) this.#excused.add(line);
    }
  }

  /** Fails if RBAC refused the operator anything, even something that it can do without. */
  async stop(): Promise<void> {
    for (const { child } of this.#operators) child.kill("SIGKILL");
    await this.#kubelet?.stop();
    await this.#agents?.stop();
    await this.#reporters?.stop();
    await this.server.stop();
    const lines = this.#operators.flatMap((operator) => operator.output().split("\n"));
    const refusals = lines.filter((line) => line.includes("is forbidden: User"));
    assert.deepEqual(
      refusals.filter((line) => !this.#excused.has(line)),
      [],
    );
  }

  #reportUplinks(): void {
    this.#reporters = new WatchCache(this.api, AERO_CLIENTS, { log: pino({ enabled: false }) });
    this.#reporters.onChange(({ type, object: { metadata, spec } }) => {
      const given = this.uplinks.get(spec.node);
      if (type !== "added" || !spec.node || given === null) return;
      const uplinks = given ?? [{ interface: "eth0", mtu: 1500, families: ["ipv4"] }];
      // It may have gone, and the API server with it.
      this.api.patch(AERO_CLIENTS, metadata, { status: { uplinks } }, "status").catch(() => {});
    });
    // A chart that was installed without its CRDs has nothing to list until an operator has run.
    void this.#reporters.start();
  }

  async #runPod(pod: Pod): Promise<void> {
    const { metadata, spec, status } = pod;
    const report = (patch) => this.api.patch(PODS, metadata, { status: patch }, "status");
    if (isTerminating(pod)) {
      await this.server.kubectl(["delete", "pod", metadata.name, "-n", NAMESPACE, "--force", "--wait=false"]);
    } else if (spec.nodeName && status.phase === "Pending") {
      const message = this.crashes.get(spec.nodeName);
      const ready = message === undefined;
      const [{ name, image }] = spec.containers;
      const crashing = {
        state: { waiting: { reason: "CrashLoopBackOff", message: "back-off 10s" } },
        lastState: { terminated: { exitCode: 1, reason: "Error", message } },
      };
      await report({
        phase: "Running",
        conditions: [
          { type: "Ready", status: ready ? "True" : "False", lastTransitionTime: metadata.creationTimestamp },
        ],
        containerStatuses: [{ name, image, imageID: "", ready, restartCount: 0, ...(!ready && crashing) }],
      });
    }
  }
}
