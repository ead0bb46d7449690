import type { Logger } from "pino";
import { AERO_CLAIMS, type AeroClaim, PODS } from "../../api/kinds.ts";
import { isTerminating, keyOf, type Ref } from "../../api/object.ts";
import { whyPodCannotHold } from "../../ipam/entitlement.ts";
import { type LeaseCache, type Owner, ownerKey } from "../../ipam/lease-cache.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { type Change, sidesOf, WatchCache } from "../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { isConflict, isNotFound } from "../../kube/client/errors.ts";
import { claimNameOf, whyBarred, withLastPodPast } from "../../kube/resources/claims.ts";
import { readyCondition } from "../../kube/resources/conditions.ts";
import type { Delegation, PodIdentity } from "../../link/protocol/model.ts";
import { type Prefix, parsePrefix, samePrefix } from "../../link/wire/ip/address.ts";

/** One request may meet this many write conflicts before the Client is told to ask again. */
const MAX_CONFLICTS = 8;
/** The old holder is routed until the new one binds. This is the limit, for a new one that never does. */
const OVERLAP_MS = 2_000;

export interface ClaimOptions {
  readonly api: ApiClient;
  readonly link: string;
  readonly log: Logger;
  readonly leaseCache: LeaseCache;
  onRevoked(holderId: string, prefix: Prefix): void;
}

/**
 * Claims moves AeroClaims between pods. A claim's status names its holder, so one conditional write moves all of
 * its prefixes at once. Its AeroLeases only keep others off the addresses. The checks throw a `Refusal`.
 */
export class Claims {
  readonly cache: WatchCache<AeroClaim>;
  readonly #options: ClaimOptions;
  /** By the owner that holds it. */
  readonly #held = new Map<string, AeroClaim>();

  constructor(options: ClaimOptions) {
    const { api, link, log } = options;
    this.#options = options;
    this.cache = new WatchCache(api, AERO_CLAIMS, { log, fieldSelector: `spec.link=${link}` });
    this.cache.onChange((change) => this.#record(change));
  }

  /** Makes the owner its claim's holder, whoever held it before. It is safe to repeat. */
  async take(owner: Owner): Promise<Delegation[]> {
    const { api } = this.#options;
    const { pod, ref } = subjectOf(owner);
    await this.#checkPod(owner.client, pod, ref.name);
    for (let conflicts = 0; conflicts <= MAX_CONFLICTS; conflicts++) {
      const claim = await this.#read(ref);
      if (holderKey(claim) === ownerKey(owner)) return delegationsOf(claim);
      checkAvailable(claim, pod);
      const status = {
        holder: { id: owner.holder.id, node: owner.client, pod: pod.name, uid: pod.uid },
        generation: this.#nextGeneration(claim),
        lastPod: pod.uid,
        pastPods: claim.status?.lastPod === pod.uid ? undefined : withLastPodPast(claim.status),
        remote: null,
      };
      const metadata = { resourceVersion: claim.metadata.resourceVersion };
      const taken = await api.patch(AERO_CLAIMS, ref, { metadata, status }, "status").catch(unlessConflict);
      if (taken) return delegationsOf(taken);
    }
    throw new Error(`lost the race for AeroClaim ${keyOf(ref)} ${MAX_CONFLICTS} times`);
  }

  /** What the owner holds, if the cache alone shows that it is these prefixes. */
  cached(owner: Owner, prefixes: readonly Prefix[]): Delegation[] | undefined {
    const claim = this.#held.get(ownerKey(owner));
    return claim && matching(claim, prefixes);
  }

  /** Asks the API server. It never moves the claim, so a former holder cannot win it back this way. */
  async confirm(owner: Owner, prefixes: readonly Prefix[]): Promise<Delegation[]> {
    const claim = await this.#read(subjectOf(owner).ref);
    const delegations = holderKey(claim) === ownerKey(owner) && matching(claim, prefixes);
    if (delegations) return delegations;
    throw new Refusal(`AeroClaim ${claim.metadata.name} ${describeHolder(claim)}`);
  }

  /** The claim keeps its prefixes for the next pod. After a crash, the owner may not name its claim. */
  async release(owner: Owner): Promise<void> {
    const { api } = this.#options;
    const ref = owner.holder.claim ? subjectOf(owner).ref : this.#held.get(ownerKey(owner))?.metadata;
    const claim = ref && (await api.get(AERO_CLAIMS, ref));
    if (!claim || holderKey(claim) !== ownerKey(owner)) return;
    const metadata = { resourceVersion: claim.metadata.resourceVersion };
    await api.patch(AERO_CLAIMS, claim.metadata, { metadata, status: { holder: null } }, "status");
  }

  async #checkPod(node: string, identity: PodIdentity, claim: string): Promise<void> {
    const pod = await this.#options.api.get(PODS, identity);
    const problem = whyPodCannotHold(pod, identity, node);
    if (problem) throw new Refusal(problem);
    if (claimNameOf(identity.name, pod?.metadata.annotations) !== claim) {
      throw new Refusal(`pod ${keyOf(identity)} does not name AeroClaim ${claim}`);
    }
  }

  async #read(ref: Ref): Promise<AeroClaim> {
    const { api, link } = this.#options;
    const claim = await api.get(AERO_CLAIMS, ref);
    if (claim?.spec.link === link) return claim;
    throw new Refusal(`link ${link} has no AeroClaim ${keyOf(ref)}`);
  }

  /** The clock stands in for moves in a cluster that this one cannot hear from. */
  #nextGeneration(claim: AeroClaim): number {
    const { generation = 0, remote } = claim.status ?? {};
    const now = Date.now();
    const floors = delegationsOf(claim).map(({ prefix }) =>
      this.#options.leaseCache.nextGeneration(prefix, now),
    );
    return Math.max(generation + 1, (remote?.generation ?? 0) + 1, ...floors);
  }

  #record(change: Change<AeroClaim>): void {
    const { before, after } = sidesOf(change);
    const [former, present] = [before, after].map((claim) => claim && holderKey(claim));
    if (former) this.#held.delete(former);
    if (after && present) this.#held.set(present, after);

    const holderId = before?.status?.holder?.id;
    if (!before || !former || !holderId || former === present) return;
    const revoke = (): void => {
      if (this.#held.has(former)) return;
      for (const { prefix } of delegationsOf(before)) this.#options.onRevoked(holderId, prefix);
    };
    if (present || after?.status?.remote) setTimeout(revoke, OVERLAP_MS).unref();
    else revoke();
  }
}

/** The claim is looked for in the pod's own namespace, so no other's can be named. */
function subjectOf({ holder: { pod, claim } }: Owner): {
  pod: PodIdentity;
  ref: { namespace: string; name: string };
} {
  if (!pod || !claim) throw new Refusal("only a pod can hold an AeroClaim");
  return { pod, ref: { namespace: pod.namespace, name: claim } };
}

function checkAvailable(claim: AeroClaim, pod: PodIdentity): void {
  const subject = `AeroClaim ${claim.metadata.name}`;
  const barred = whyBarred(claim, pod.uid);
  if (barred) throw new Refusal(barred);
  if (isTerminating(claim) && claim.status?.holder?.uid !== pod.uid) {
    throw new Refusal(`${subject} is being deleted`);
  }
  if (delegationsOf(claim).length === 0) throw new Refusal(`${subject} ${describeHolder(claim)}`);
}

function describeHolder(claim: AeroClaim): string {
  const { holder, remote, prefixes = [] } = claim.status ?? {};
  if (holder) return `has moved to pod ${holder.pod} on node ${holder.node}`;
  if (remote) return `has moved to cluster ${remote.cluster}`;
  if (prefixes.length > 0) return "has been released";
  return `has no prefixes: ${readyCondition(claim)?.message ?? "the operator has not seen it yet"}`;
}

function holderKey({ status }: AeroClaim): string | undefined {
  return status?.holder && ownerKey({ client: status.holder.node, holder: { id: status.holder.id } });
}

function delegationsOf({ status }: AeroClaim): Delegation[] {
  const { prefixes = [], generation = 0 } = status ?? {};
  return prefixes.map((text) => ({ prefix: parsePrefix(text), generation }));
}

function matching(claim: AeroClaim, prefixes: readonly Prefix[]): Delegation[] | undefined {
  const all = delegationsOf(claim);
  const found = prefixes.map((wanted) => all.find(({ prefix }) => samePrefix(prefix, wanted)));
  return found.every((delegation) => delegation !== undefined) ? found : undefined;
}

function unlessConflict(error: unknown): undefined {
  if (isConflict(error) || isNotFound(error)) return undefined;
  throw error;
}
