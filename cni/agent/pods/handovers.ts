/**
 * Handovers gives an AeroClaim's prefixes to a pod that has stood by while another had it: the predictive handover
 * of draft-templin-aerolink-55 §3.20. The traffic moves once the pod's containers run, and not before.
 */
import { setTimeout as sleep } from "node:timers/promises";
import type { AeroClaim } from "../../../api/kinds.ts";
import { isOccupied, whyBarred } from "../../../kube/resources/claims.ts";
import { readyCondition } from "../../../kube/resources/conditions.ts";
import type { Delegation, PodIdentity } from "../../../link/protocol/model.ts";
import type { ClientRuntime } from "../../../link/runtime/client/client.ts";
import { FAMILIES, parsePrefix, prefixKey } from "../../../link/wire/ip/address.ts";
import { messageOf } from "../../../process/errors.ts";
import { refusal, unavailable } from "../../protocol/methods.ts";
import { vethName } from "../../protocol/names.ts";
import { FlowTransfer } from "../conntrack/flow-transfer.ts";
import { type Plan, planHostEnd } from "../host/routing/plan.ts";
import { ownPrefixes } from "../links/node-addresses.ts";
import type { PodAllocation } from "../state/allocation.ts";
import { prefixesOf } from "../state/allocation.ts";
import { parseMac } from "./mac.ts";
import type { AttachmentOptions } from "./options.ts";

/** A claim, as a pod that is being attached finds it. */
export interface Offer {
  readonly link: string;
  /** Set if another pod has the claim: what this one is to stand by with. */
  readonly standby?: readonly Delegation[];
}

/** A template's claim, or one that was applied together with its pod, may be a moment away. */
const CLAIM_WAIT = { tries: 50, gapMs: 100 } as const;
const TAKE_TIMEOUT_MS = 30_000;

export class Handovers {
  readonly #options: AttachmentOptions;
  readonly #onLost: (holderId: string, message: string) => Promise<void>;
  readonly #flows: FlowTransfer;
  readonly #taking = new Set<PodAllocation>();

  constructor(options: AttachmentOptions, onLost: (holderId: string, message: string) => Promise<void>) {
    this.#options = options;
    this.#onLost = onLost;
    this.#flows = new FlowTransfer(options);
  }

  /** Rejects with a `CallError` that says why the pod cannot have that claim. */
  async offer(pod: PodIdentity, name: string, signal: AbortSignal): Promise<Offer> {
    const claim = await this.#awaitClaim(pod.namespace, name, signal);
    const barred = whyBarred(claim, pod.uid);
    if (barred) throw refusal(barred);
    const delegations = claim.status?.prefixes?.map((text) => ({ prefix: parsePrefix(text), generation: 0 }));
    return { link: claim.spec.link, standby: isOccupied(claim, pod.uid) ? delegations : undefined };
  }

  /** Begins the handover to each pod that stands by, if it has started or the other has gone. */
  review(): void {
    const { store, memberships, log } = this.#options;
    this.#flows.review();
    for (const allocation of store.pods()) {
      const { sandbox, holder, link } = allocation;
      if (!sandbox.standby || this.#taking.has(allocation)) continue;
      const client = memberships.get(link)?.client;
      if (!client) continue;
      this.#taking.add(allocation);
      void this.#takeIfDue(client, allocation)
        .catch((error: unknown) =>
          log.warn({ link, pod: holder.pod }, `cannot take its claim: ${messageOf(error)}`),
        )
        .finally(() => this.#taking.delete(allocation));
    }
  }

  /** Deletes the routes to a pod whose prefixes have moved, so that the node sends their traffic into the link. */
  unroute(allocation: PodAllocation): void {
    const { netlink } = this.#options.kernel;
    this.#flows.release(allocation);
    for (const route of this.#hostEnd(allocation)?.plan.routes ?? []) netlink.deleteRoute(route);
  }

  async #awaitClaim(namespace: string, name: string, signal: AbortSignal): Promise<AeroClaim> {
    for (let tries = 1; ; tries++) {
      const claim = await this.#options.cluster.findClaim({ namespace, name });
      if (claim?.status?.prefixes?.length) return claim;
      const cause = claim && readyCondition(claim)?.message;
      if (cause || tries === CLAIM_WAIT.tries) {
        const message = claim
          ? `AeroClaim ${name} has no prefixes: ${cause ?? "the operator has not seen it yet"}`
          : `namespace ${namespace} has no AeroClaim ${name}`;
        throw unavailable(message);
      }
      await sleep(CLAIM_WAIT.gapMs, undefined, { signal });
    }
  }

  async #takeIfDue(client: ClientRuntime, standby: PodAllocation): Promise<void> {
    const { cluster, store } = this.#options;
    const { id, pod, claim: name = "" } = standby.holder;
    if (!cluster.hasStarted(pod)) {
      const claim = await cluster.findClaim({ namespace: pod.namespace, name });
      if (claim && isOccupied(claim, pod.uid) && !cluster.hasStarted(pod)) return;
    }
    if (store.get(id) === standby) await this.#take(client, standby);
  }

  async #take(client: ClientRuntime, standby: PodAllocation): Promise<void> {
    const { kernel, store, policy, onChange, log } = this.#options;
    const { holder, link } = standby;
    const wants = FAMILIES.map((family) => ({ family }));
    const completeFlows = await this.#flows.fetch(standby);
    if (store.get(holder.id) !== standby) return;
    const answer = await client.request(holder, wants, TAKE_TIMEOUT_MS);
    if (store.get(holder.id) !== standby) return;
    if (answer.kind === "unavailable") throw new Error(answer.message);
    if (answer.kind === "refused") return this.#onLost(holder.id, answer.message);
    const granted = new Set(answer.delegations.map(({ prefix }) => prefixKey(prefix)));
    if (!standby.delegations.every(({ prefix }) => granted.has(prefixKey(prefix)))) {
      return this.#onLost(holder.id, `AeroClaim ${holder.claim} has other prefixes now`);
    }

    // No await until the Client has it, since that is what draws the traffic.
    const allocation = {
      ...standby,
      delegations: answer.delegations,
      sandbox: { ...standby.sandbox, standby: false },
    };
    const hostEnd = this.#hostEnd(allocation);
    if (!hostEnd) return;
    completeFlows();
    kernel.add(hostEnd.plan);
    client.attach(holder.id, {
      kind: "pod",
      ifindex: hostEnd.ifindex,
      mac: parseMac(allocation.sandbox.mac),
    });
    policy.divert(allocation);
    await store.commit(allocation);
    log.info({ link, pod: holder.pod, claim: holder.claim }, "took over its claim");
    onChange();
    await this.#flows.rejudge(allocation);
  }

  /** Nothing if the veth has gone. */
  #hostEnd(allocation: PodAllocation): { ifindex: number; plan: Plan } | undefined {
    const { kernel, store } = this.#options;
    const { holder, link, sandbox } = allocation;
    const veth = kernel.netlink.getLink(vethName(holder.id));
    if (!veth) return undefined;
    const device = { name: veth.name, ifindex: veth.index };
    const pod = { mac: parseMac(sandbox.mac), prefixes: prefixesOf(allocation) };
    return { ifindex: veth.index, plan: planHostEnd(device, pod, ownPrefixes(store, link)) };
  }
}
