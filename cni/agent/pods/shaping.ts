/**
 * Shaping holds pods to their bandwidth annotations, with qdiscs on the node's side that a pod cannot reach.
 *
 * Traffic toward a pod waits in a token bucket on its veth. Only a device's egress can queue, so traffic from a pod
 * is redirected through an IFB device that has the token bucket, and comes back as if from the veth. The
 * dispatcher's shortcuts would skip both, so a pod that has either crosses the node's stack.
 */

import type { Link } from "../../../link/datapath/netlink/index.ts";
import type { RootQdisc, TokenBucket } from "../../../link/datapath/netlink/shaping.ts";
import { messageOf } from "../../../process/errors.ts";
import { ifbName, isIfbName, isVethName, vethName } from "../../protocol/names.ts";
import type { Annotations } from "../cluster/annotations.ts";
import type { AgentContext } from "../context.ts";
import { type PodAllocation, PRIMARY_IFNAME } from "../state/allocation.ts";
import { type Limits, limitsOf, pluginIngress, requireWorkableChain } from "./bandwidth.ts";

/** How long after our ADD the rest of the chain may take to add its qdisc. */
const CHAIN_GRACE_MS = 60_000;
/** A bucket saves up this long, which makes up for late timers, and queues as long again. */
const BURST_SECONDS = 0.05;
/** A bucket drops a packet that is larger than its burst, so this is above any link's MTU. */
const MIN_BURST_BYTES = 16 << 10;
/** A full queue drops a whole GSO batch. With room for only a few, TCP waits for a time-out and falls below the limit. */
const MIN_QUEUE_BYTES = 512 << 10;
/** At the lowest rates, this bounds the delay instead. */
const MAX_QUEUE_SECONDS = 1;
const MAX_BUFFER_BYTES = 32 << 20;

export class Shaping {
  readonly #context: AgentContext;
  /** What each pod was last warned of. */
  readonly #warnings = new WeakMap<PodAllocation, string>();

  constructor(context: AgentContext) {
    this.#context = context;
  }

  /** What a new pod asks for. Throws a `CallError` if it cannot have that. */
  limitsFor(annotations: Annotations): Limits {
    const limits = limitsOf(annotations);
    requireWorkableChain(limits, this.#context.chain());
    return limits;
  }

  /** For a new pod, before its veth comes up. Throws if the kernel refuses. */
  start(allocation: PodAllocation, limits: Limits): void {
    const { kernel, chain } = this.#context;
    const byPlugin = pluginIngress(limits, chain());
    if (!byPlugin && limits.ingress === undefined && limits.egress === undefined) return;
    this.#divert(allocation, true);
    const veth = kernel.netlink.getLink(vethName(allocation.holder.id));
    // The plugin fails if it finds a qdisc there.
    if (veth) this.#apply(allocation, veth, byPlugin ? { egress: limits.egress } : limits, []);
  }

  stop(holderId: string): void {
    const { netlink } = this.#context.kernel;
    const ifb = netlink.getLink(ifbName(vethName(holderId)));
    if (ifb) netlink.deleteLink(ifb.index);
  }

  /** Follows the annotations as they are now, and puts back what others have removed. */
  repair(pods: readonly PodAllocation[], interfaces: readonly Link[]): void {
    const { netlink } = this.#context.kernel;
    const byName = new Map(interfaces.map((it) => [it.name, it]));
    const qdiscs = netlink.listRootQdiscs();
    for (const allocation of pods) {
      const veth = byName.get(vethName(allocation.holder.id));
      if (!veth) continue;
      const hasIfb = byName.has(ifbName(veth.name));
      const isLimited = this.#follow(allocation, veth, hasIfb, qdiscs);
      // Another's qdisc counts too. A veth has "noop" until it first comes up.
      const shaped = isLimited || hasIfb || !["noqueue", "noop"].includes(veth.qdisc ?? "noop");
      if (shaped || !isNew(allocation)) this.#divert(allocation, shaped);
    }
    // A veth that the state store lacks may be a running pod's that has yet to be recovered.
    const veths = [...byName.keys(), ...pods.map(({ holder }) => vethName(holder.id))].filter(isVethName);
    const inUse = new Set(veths.map(ifbName));
    for (const { name, index } of interfaces)
      if (isIfbName(name) && !inUse.has(name)) netlink.deleteLink(index);
  }

  /** Returns whether the pod asks for a limit. While the API is silent or an annotation is bad, its qdiscs stay. */
  #follow(allocation: PodAllocation, veth: Link, hasIfb: boolean, qdiscs: readonly RootQdisc[]): boolean {
    const { cluster, chain } = this.#context;
    const pod =
      allocation.sandbox.ifname === PRIMARY_IFNAME ? cluster.knownPod(allocation.holder.pod) : undefined;
    if (!pod) return false;
    try {
      const limits = limitsOf(pod.annotations);
      const isLimited = limits.ingress !== undefined || limits.egress !== undefined;
      if (!isLimited && !hasIfb && veth.qdisc !== "tbf") return false;
      const byPlugin = pluginIngress(limits, chain());
      // A runtime gives the plugin a burst of 256 MB or more, so our bucket takes the place of the one that it adds.
      const awaitsPlugin = byPlugin === "annotation" && veth.qdisc !== "tbf" && isNew(allocation);
      this.#apply(
        allocation,
        veth,
        byPlugin === "own" || awaitsPlugin ? { egress: limits.egress } : limits,
        qdiscs,
      );
      this.#warnings.delete(allocation);
      return isLimited;
    } catch (error) {
      const warning = messageOf(error);
      if (warning !== this.#warnings.get(allocation))
        cluster.warn(allocation.holder.pod, "BandwidthNotLimited", warning);
      this.#warnings.set(allocation, warning);
      return false;
    }
  }

  #apply(
    { holder }: PodAllocation,
    veth: Link,
    { ingress, egress }: Limits,
    qdiscs: readonly RootQdisc[],
  ): void {
    const { netlink } = this.#context.kernel;
    this.#setRate(veth, ingress, qdiscs);
    if (egress === undefined) {
      netlink.redirectIngress(veth.index, undefined);
      this.stop(holder.id);
      return;
    }
    const name = ifbName(veth.name);
    if (!netlink.getLink(name)) netlink.createLink(name, "ifb");
    const ifb = netlink.getLink(name);
    if (!ifb) throw new Error(`interface ${name} is gone`);
    this.#setRate(ifb, egress, qdiscs);
    if (!ifb.up) {
      netlink.setLink(ifb.index, { autoLinkLocal: false });
      netlink.setLink(ifb.index, { up: true });
    }
    netlink.redirectIngress(veth.index, ifb.index);
  }

  #setRate({ index }: Link, bitsPerSecond: number | undefined, qdiscs: readonly RootQdisc[]): void {
    const { netlink } = this.#context.kernel;
    const present = qdiscs.find(({ ifindex, isOurs }) => ifindex === index && isOurs);
    const bucket = bitsPerSecond === undefined ? undefined : bucketFor(bitsPerSecond);
    if (present?.bytesPerSecond !== bucket?.bytesPerSecond) netlink.setTokenBucket(index, bucket);
  }

  #divert({ holder, link }: PodAllocation, shaped: boolean): void {
    this.#context.memberships.get(link)?.client?.viaStack(holder.id, "shaping", shaped);
  }
}

function bucketFor(bitsPerSecond: number): TokenBucket {
  const bytesPerSecond = Math.round(bitsPerSecond / 8);
  const saved = Math.min(Math.round(bytesPerSecond * BURST_SECONDS), MAX_BUFFER_BYTES);
  const burstBytes = Math.max(saved, MIN_BURST_BYTES);
  const queueBytes = Math.max(burstBytes, Math.min(MIN_QUEUE_BYTES, bytesPerSecond * MAX_QUEUE_SECONDS));
  return { bytesPerSecond, burstBytes, queueBytes };
}

function isNew({ sandbox }: PodAllocation): boolean {
  return Date.now() - sandbox.addedAt <= CHAIN_GRACE_MS;
}
