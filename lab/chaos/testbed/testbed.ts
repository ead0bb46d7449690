/** A chaos run sets its lab up once, and waits for it to settle after each fault. */
import { setTimeout as sleep } from "node:timers/promises";
import type { Service } from "../../../api/upstream/multicluster.ts";
import { waitFor } from "../../../process/wait.ts";
import { type Answer, callPlugin, PLUGIN } from "../../fixtures/cni.ts";
import { awaitPeer, peerClusters } from "../../fixtures/peers.ts";
import { type RunningPod, Workspace } from "../../fixtures/pods.ts";
import { UnderlayRig } from "../../fixtures/underlays.ts";
import type { Image } from "../../images/buildah.ts";
import { awaitRollout } from "../../install.ts";
import type { Cluster } from "../../kubernetes/cluster.ts";
import type { Lab } from "../../lab.ts";
import type { NetworkPlace } from "../../machine/sandbox.ts";
import { Metrics } from "../../probes/metrics.ts";
import { run } from "../../support/run.ts";
import { Components } from "./components.ts";
import { ECHO_PORT, Flows } from "./flows.ts";
import { NODES, PORTS } from "./placement.ts";

/** A further sandbox of a running pod, attached without the kubelet's delays. */
export interface Trial extends NetworkPlace, AsyncDisposable {
  readonly answer: Answer;
  readonly tookMs: number;
}

type Pods = Record<"a" | "b" | "c" | "host", RunningPod>;

export const PATIENCE = { timeoutMs: 150_000, intervalMs: 1_500 } as const;
const CNI_CONFIG = { name: "aerolink", type: "aerolink" };

/** The testbed holds all that a fault acts on: the lab, its pods and flows, and the means to disturb them. */
export class Testbed implements AsyncDisposable {
  readonly lab: Lab;
  readonly cluster: Cluster;
  readonly components: Components;
  readonly wires: UnderlayRig;
  readonly flows = new Flows();
  /** The pods of the flows stay for the whole run, and those of the churn come and go. */
  readonly longLived: Workspace;
  readonly shortLived: Workspace;
  /** `host` is the pod of the trials. */
  readonly pods: Pods;
  /** What the first cluster should be running. */
  image: Image;
  #isPeered = false;
  #trials = 0;

  static async create(lab: Lab, image: Image): Promise<Testbed> {
    const longLived = await Workspace.create(lab.cluster(), "long-lived");
    const [a, b, c, host] = await longLived.startPods([
      { name: "a", node: NODES.a },
      { name: "b", node: NODES.b },
      { name: "c", node: NODES.c, labels: { app: "echo" } },
      { name: "host", node: NODES.c },
    ]);
    return new Testbed(lab, image, longLived, await Workspace.create(lab.cluster(), "short-lived"), {
      a,
      b,
      c,
      host,
    });
  }

  private constructor(lab: Lab, image: Image, longLived: Workspace, shortLived: Workspace, pods: Pods) {
    this.lab = lab;
    this.image = image;
    this.cluster = lab.cluster();
    this.components = new Components(this.cluster);
    this.wires = new UnderlayRig(lab);
    this.longLived = longLived;
    this.shortLived = shortLived;
    this.pods = pods;
  }

  async openLocalFlows(): Promise<void> {
    const { a, b, c } = this.pods;
    await this.wires.blockDirectPath(b.node, c.node, PORTS.client);
    for (const pod of [b, c]) await this.flows.echoAt(pod);
    await this.flows.open("direct", a, b.address(6));
    await this.flows.open("relayed", b, c.address(4));
    await this.flows.open("service", a, await this.#exposeEcho());
  }

  async openFlowAbroad(): Promise<void> {
    const other = this.lab.cluster("c2");
    await peerClusters(this.cluster, other);
    this.#isPeered = true;
    const [far] = await (await Workspace.create(other, "long-lived")).startPods([
      { name: "far", node: NODES.abroad },
    ]);
    await this.flows.echoAt(far);
    await this.flows.open("cross-cluster", this.pods.b, far.address(6));
  }

  /** Waits until everything is Ready, and each flow takes the path that it is named for. */
  async settle(): Promise<void> {
    await this.awaitReady();
    await waitFor("the flows to take their paths", () => this.#checkPaths(), { ...PATIENCE, intervalMs: 0 });
  }

  async awaitReady(): Promise<void> {
    await awaitRollout(this.cluster, this.image, PATIENCE);
    if (this.#isPeered) await awaitPeer(this.cluster, this.lab.cluster("c2"));
  }

  /** `answer` may be an error. */
  async tryAttach(): Promise<Trial> {
    const { name, uid, node } = this.pods.host;
    const host = this.lab.host(node);
    const container = `trial-${this.#trials++}`;
    const call = {
      pod: { namespace: this.longLived.name, name, uid },
      container,
      netns: `/var/run/netns/${container}`,
      ifname: "eth0",
    };
    await host.run(["ip", "netns", "add", container]);
    const began = performance.now();
    const answer = (await callPlugin(host, PLUGIN, "ADD", CNI_CONFIG, call)) ?? {};
    return {
      ...host.innerNetwork(call.netns),
      answer,
      tookMs: performance.now() - began,
      async [Symbol.asyncDispose]() {
        await callPlugin(host, PLUGIN, "DEL", CNI_CONFIG, call);
        await host.run(["ip", "netns", "delete", container]);
      },
    };
  }

  /** Says how long a new pod's network took. */
  async timeAttach(): Promise<string> {
    await using trial = await this.tryAttach();
    if (!trial.answer.ips) throw new Error(`A new pod was refused: ${trial.answer.msg}`);
    return `new pod in ${(trial.tookMs / 1000).toFixed(1)} s`;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.flows[Symbol.asyncDispose]();
    await this.wires[Symbol.asyncDispose]();
  }

  /** Its endpoint stays whatever Kubernetes makes of the node, so that only the network is on trial. */
  async #exposeEcho(): Promise<string> {
    const ports = ["TCP", "UDP"].map((protocol) => ({
      name: protocol.toLowerCase(),
      protocol,
      port: ECHO_PORT,
    }));
    const spec = { selector: { app: "echo" }, ports, publishNotReadyAddresses: true };
    const metadata = { name: "echo", namespace: this.longLived.name };
    await this.cluster.apply({ apiVersion: "v1", kind: "Service", metadata, spec });
    const address =
      (await this.cluster.get<Service>("service", "echo", this.longLived.flag)).spec?.clusterIP ?? "";
    const from = await this.pods.a.network();
    await waitFor("the Service", () =>
      run(from.inNetwork(["socat", "-u", "/dev/null", `TCP4:${address}:${ECHO_PORT},connect-timeout=1`])),
    );
    return address;
  }

  async #checkPaths(): Promise<boolean> {
    const nodes = [NODES.a, NODES.c, ...(this.#isPeered ? [NODES.abroad] : [])];
    const isRight = nodes.map(async (node) => {
      const scrape = (): Promise<Metrics> => Metrics.scrape([this.lab.host(node)]);
      const before = await scrape();
      await sleep(500);
      const growth = (await scrape()).since(before);
      const sends = (action: string): boolean =>
        growth.sum("aerolink_packets_total", { action, path: "kernel" }) > 0;
      return sends("direct") && sends("relayed") === (node === NODES.c);
    });
    return (await Promise.all(isRight)).every(Boolean);
  }
}
