/**
 * Recovery rebuilds the allocations whose state files are damaged or gone. An address is taken only where the
 * kernel and the API agree: the pod's veth has a route for it, and a lease gives it to that holder on this node. A
 * pod whose allocation cannot be rebuilt has no network, and is ended.
 */

import type { AeroLease } from "../../../api/kinds.ts";
import { isReserved } from "../../../kube/resources/reserve.ts";
import type { Tables } from "../../../link/datapath/netlink/diff.ts";
import type { Link } from "../../../link/datapath/netlink/index.ts";
import type { Delegation } from "../../../link/protocol/model.ts";
import {
  type Address,
  contains,
  formatPrefix,
  parsePrefix,
  samePrefix,
} from "../../../link/wire/ip/address.ts";
import { messageOf } from "../../../process/errors.ts";
import { isVethName, podHolderId, vethName } from "../../protocol/names.ts";
import type { AgentContext } from "../context.ts";
import { DELEGATED_METRIC } from "../host/routing/plan.ts";
import type { Allocation } from "../state/allocation.ts";
import { PRIMARY_IFNAME, prefixesOf } from "../state/allocation.ts";
import { formatMac } from "./mac.ts";
import { parseAlias } from "./veth-alias.ts";

type Lease = AeroLease["spec"];

export class Recovery {
  readonly #context: AgentContext;
  #isDone: boolean;

  constructor(context: AgentContext) {
    this.#context = context;
    this.#isDone = context.store.damaged.size === 0 && this.#unrecordedVeths().length === 0;
  }

  /** Until then the state store may lack running pods, so nothing may be pruned or released by it. */
  get isDone(): boolean {
    return this.#isDone;
  }

  /** Rejects if the leases or pods cannot be read. */
  async run(): Promise<void> {
    if (this.#isDone) return;
    const { store, kernel, cluster, log } = this.#context;
    const leases = (await cluster.leases()).map(({ spec }) => spec);
    const tables = kernel.tables();
    const recorded = this.#recordedIds();
    const allocations = [
      ...this.#unrecordedVeths().flatMap((veth) => podAllocation(veth, tables, leases) ?? []),
      ...nodeAllocations(leases).filter(({ holder }) => !recorded.includes(holder.id)),
    ];
    for (const allocation of allocations) {
      const prefixes = prefixesOf(allocation).map(formatPrefix);
      log.warn(
        { link: allocation.link, pod: allocation.holder.pod, prefixes },
        "recovered from the kernel and the API",
      );
      store.commit(allocation).catch((error: unknown) => log.warn(messageOf(error)));
    }
    if (this.#unrecordedVeths().length > 0) await this.#endLostPods();
    this.#isDone = true;
  }

  /** Nothing names the pod on such a veth any more, so it is found by the address that the kubelet reports. */
  async #endLostPods(): Promise<void> {
    const { store, kernel, cluster, log } = this.#context;
    const pods = await cluster.addressedPods();
    // The address may have passed to a sound pod of this node.
    const attached = store.pods().filter(({ sandbox }) => sandbox.ifname === PRIMARY_IFNAME);
    const unattached = pods.filter(
      ({ identity }) => !attached.some(({ holder }) => holder.pod.uid === identity.uid),
    );
    const tables = kernel.tables();
    for (const veth of this.#unrecordedVeths()) {
      const inPod = kernel.netlink.listPeerAddresses(veth);
      const routed = routedTo(veth, tables);
      const isBehind = (address: Address): boolean =>
        inPod.includes(address) || routed.some(({ destination }) => contains(destination, address));
      const lost = unattached.filter(({ addresses }) => addresses.some(isBehind));
      log.error(
        { veth: veth.name, pods: lost.map(({ identity }) => identity) },
        "cannot recover the interface on this veth, which is cut off",
      );
      for (const { identity, claim } of lost) {
        const message = "The node has lost its record of the pod's addresses, so the pod is cut off.";
        cluster.warn(identity, "PrefixLost", message);
        cluster.removePod(identity, claim ? { name: claim, veth: veth.name } : undefined);
      }
    }
  }

  #recordedIds(): string[] {
    const { store } = this.#context;
    return [...store.allocations(), ...store.leftovers()].map(({ holder }) => holder.id);
  }

  #unrecordedVeths(): Link[] {
    const recorded = new Set(this.#recordedIds().map(vethName));
    return this.#context.kernel.netlink
      .listLinks()
      .filter(({ name }) => isVethName(name) && !recorded.has(name));
  }
}

function routedTo(veth: Link, { routes }: Tables): Tables["routes"] {
  return routes.filter(({ ifindex, metric }) => ifindex === veth.index && metric === DELEGATED_METRIC);
}

function podAllocation(veth: Link, tables: Tables, leases: readonly Lease[]): Allocation | undefined {
  const facts = parseAlias(veth.alias ?? "");
  const mac = tables.neighbors.find(({ ifindex }) => ifindex === veth.index)?.mac;
  const routed = routedTo(veth, tables);
  const held = routed.flatMap(
    ({ destination }) => leases.find(({ prefix }) => samePrefix(parsePrefix(prefix), destination)) ?? [],
  );
  const { link, pod, claim, holder } = held[0] ?? {};
  if (!facts || !mac || !link || !pod || !holder || held.length < routed.length) return undefined;
  if (isReserved({ pod })) return undefined;
  // A claim's leases name the claim as their holder.
  const id = claim ? podHolderId(link, facts) : holder;
  const isOwn = (lease: Lease): boolean =>
    lease.pod?.uid === pod.uid && (!!lease.claim || lease.holder === id);
  if (vethName(id) !== veth.name || !held.every(isOwn)) return undefined;
  return {
    holder: { id, pod, ...(claim && { claim: claim.name }) },
    link,
    delegations: held.map(delegationOf),
    sandbox: { ...facts, mac: formatMac(mac) },
  };
}

function nodeAllocations(leases: readonly Lease[]): Allocation[] {
  return leases
    .filter(({ pod, claim }) => !pod && !claim)
    .map((lease) => ({ holder: { id: lease.holder }, link: lease.link, delegations: [delegationOf(lease)] }));
}

function delegationOf({ prefix, generation }: Lease): Delegation {
  return { prefix: parsePrefix(prefix), generation };
}
