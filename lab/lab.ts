/**
 * A lab is one or more real Kubernetes clusters, whose nodes are sets of namespaces on this machine. `Lab` is a
 * handle on the one that is running, which any process can open.
 */
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import type { Family } from "../link/wire/ip/address.ts";
import { settleAll } from "../process/attempts.ts";
import { DebianNode } from "./debian-node/machine.ts";
import { Cluster } from "./kubernetes/cluster.ts";
import { importImage } from "./kubernetes/node.ts";
import { Nat } from "./machine/nat.ts";
import { SWITCH } from "./machine/network.ts";
import { Sandbox } from "./machine/sandbox.ts";
import { requireRoot } from "./prerequisites.ts";
import { statePath } from "./state.ts";
import {
  addressOn,
  allHosts,
  DEFAULT_OPTIONS,
  type HostPlan,
  type LabOptions,
  planTopology,
  type Segment,
  segmentOf,
  type Topology,
} from "./topology.ts";

export class Lab {
  readonly topology: Topology;
  readonly clusters: readonly Cluster[];
  readonly debianNode: DebianNode | undefined;

  constructor(topology: Topology) {
    this.topology = topology;
    this.clusters = topology.clusters.map((plan) => new Cluster(plan));
    const kernel = topology.options.debianNode;
    this.debianNode = kernel && new DebianNode(topology, kernel);
  }

  /** The lab that an earlier command started, if it got to the end and is still there. */
  static find(): Lab | undefined {
    requireRoot();
    const file = statePath("lab.json");
    if (!existsSync(file) || !SWITCH.alive) return undefined;
    return new Lab(
      planTopology({ ...DEFAULT_OPTIONS, ...(JSON.parse(readFileSync(file, "utf8")) as LabOptions) }),
    );
  }

  static open(): Lab {
    const lab = Lab.find();
    if (!lab) throw new Error("No lab is running; start one with `aeroctl lab up`");
    return lab;
  }

  /** Lets later commands find the lab. */
  publish(): void {
    writeFileSync(statePath("lab.json"), JSON.stringify(this.topology.options));
  }

  get nodes(): Sandbox[] {
    return this.clusters.flatMap((cluster) => cluster.nodes.map((name) => new Sandbox(name)));
  }

  cluster(name = "c1"): Cluster {
    return named("cluster", name, this.clusters);
  }

  /** A node, a plain host, a NAT such as `nat-c1-n2`, or the switch. */
  host(name: string): Sandbox {
    return named("node or host", name, [
      ...allHosts(this.topology).map((host) => new Sandbox(host.name)),
      ...this.topology.options.nat.map((host) => this.nat(host).sandbox),
      SWITCH,
    ]);
  }

  plan(name: string): HostPlan {
    return named("node or host", name, allHosts(this.topology));
  }

  /** The NAT that a node or host is behind. */
  nat(name: string): Nat {
    const hidden = allHosts(this.topology).filter(({ hasNat }) => hasNat);
    return new Nat(named("node or host behind a NAT", name, hidden), this.topology);
  }

  /** A node's or host's own address on `eth0`, or on the underlay of that number. */
  address(name: string, family: Family = this.topology.nodeFamilies[0], underlay = 0): string {
    const host = this.plan(name);
    return addressOn(segmentOf(host, this.#underlay(underlay)), host, family);
  }

  /** The same as others see it, which differs behind a NAT. */
  publicAddress(name: string, family: Family = this.topology.nodeFamilies[0], underlay = 0): string {
    return addressOn(this.#underlay(underlay), this.plan(name), family);
  }

  /** The log files of the daemons on a node, by daemon. */
  logs(name: string): Map<string, string> {
    const host = this.host(name);
    const daemons = readdirSync(host.path("logs")).map((file) => basename(file, ".log"));
    return new Map(daemons.map((daemon) => [daemon, host.logPath(daemon)]));
  }

  async loadImage(archive: string): Promise<void> {
    if (!statSync(archive, { throwIfNoEntry: false })?.isFile()) {
      throw new Error(`There is no image archive at ${archive}`);
    }
    await settleAll(this.nodes.map((node) => importImage(node, archive)));
    await this.debianNode?.importImage(archive);
  }

  #underlay(index: number): Segment {
    return named("underlay", `eth${index}`, this.topology.underlays);
  }
}

function named<T extends { readonly name: string }>(kind: string, name: string, items: readonly T[]): T {
  const found = items.find((item) => item.name === name);
  if (found) return found;
  const known = items.map((item) => item.name).join(", ") || "none";
  throw new Error(`The lab has no ${kind} named ${JSON.stringify(name)}; it has ${known}`);
}
