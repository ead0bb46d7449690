/**
 * A PolicySource reads what the compiler needs from the Kubernetes API. An agent follows the policies of the
 * namespaces that have a pod on its node, and only those namespaces, pods and leases that the policies of these
 * pods name.
 *
 * A change of policy or of labels can name peers that have yet to be listed. To apply it at once would deny them
 * for a moment, and running flows would lose packets. So the view keeps the earlier policies and labels, and goes
 * on following their peers, until all that the new ones name has arrived.
 */
import type { AeroLease, Namespace, Pod } from "../../../api/kinds.ts";
import type { NetworkPolicy } from "../../../api/upstream/network-policy.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import type { PodIdentity } from "../../../link/protocol/model.ts";
import { type Prefix, parsePrefix } from "../../../link/wire/ip/address.ts";
import type { Logger } from "../../../process/log.ts";
import type { CompilerInput, Labels, PodAddresses, PodFacts } from "../model.ts";
import { leaseScopesOf, namespaceScopeOf, needsOf, type PodScope, podScopesOf } from "./needs.ts";
import {
  isRecordOf,
  type LeaseRecord,
  localPodReader,
  NAMESPACE_READER,
  type NamespaceRecord,
  POD_READER,
  POLICY_READER,
  type PodRecord,
  remoteLeaseReader,
} from "./readers.ts";
import { ScopedCache } from "./scoped-cache.ts";

export interface PolicySource {
  /** Names the pods that have an interface here, or are getting one. The API may not show them on this node. */
  follow(pods: readonly PodIdentity[]): void;
  /** As last read, which may be ahead of the view. Nothing until the namespace's policies have been listed. */
  policiesIn(namespace: string): readonly NetworkPolicy[] | undefined;
  /** Of a pod of this node, as last read. */
  factsOf(pod: PodIdentity): PodFacts | undefined;
  /** Nothing until the first full sync. */
  view(): PolicyView | undefined;
  /** Called only for changes that can matter to a policy. */
  onChange(handler: () => void): void;
}

/** Policies and labels, together with every peer that they name. */
export interface PolicyView extends Omit<CompilerInput, "local"> {
  /** False while a later change is held back, because its peers are still being listed. */
  readonly complete: boolean;
  /** Of a pod of this node. */
  factsOf(pod: PodIdentity): PodFacts | undefined;
}

export const NO_POLICIES: PolicySource = {
  follow: () => {},
  policiesIn: () => [],
  factsOf: () => undefined,
  view: () => ({
    complete: true,
    policies: [],
    factsOf: () => undefined,
    namespaceLabels: () => undefined,
    remote: () => [],
  }),
  onChange: () => {},
};

interface SourceOptions {
  readonly api: ApiClient;
  readonly node: string;
  readonly log: Logger;
  /** For each kind. */
  readonly maxWatches?: number;
}

/** All that decides which pods are peers, as it was at one moment. */
interface Snapshot {
  /** False if some policies or namespaces had yet to be listed. */
  readonly synced: boolean;
  readonly policies: readonly NetworkPolicy[];
  /** By the pod's uid. */
  readonly localFacts: ReadonlyMap<string, PodFacts | undefined>;
  readonly namespaces: ReadonlyMap<string, Labels>;
  readonly podScopes: readonly PodScope[];
}

export class WatchedPolicies implements PolicySource {
  readonly #localPods: ScopedCache<Pod, PodRecord>;
  readonly #policies: ScopedCache<NetworkPolicy, NetworkPolicy>;
  readonly #namespaces: ScopedCache<Namespace, NamespaceRecord>;
  readonly #peers: ScopedCache<Pod, PodRecord>;
  readonly #leases: ScopedCache<AeroLease, LeaseRecord>;
  readonly #prefixes = new WeakMap<LeaseRecord, readonly Prefix[]>();
  readonly #handlers: (() => void)[] = [];
  /** By uid. A pod that is deleted by force runs on for a while, under the labels that it last had. */
  #attached = new Map<string, { readonly pod: PodIdentity; facts?: PodFacts }>();
  /** Unset: it has to be taken again. */
  #latest: Snapshot | undefined;
  /** The last snapshot whose peers have all been listed. */
  #served: Snapshot | undefined;
  /** The peers' labels when the served snapshot was last the latest. */
  #servedPeers: readonly PodRecord[] = [];
  #reconciling: NodeJS.Immediate | undefined;
  #running = false;

  constructor({ node, ...options }: SourceOptions) {
    const ofSnapshot = {
      ...options,
      onChange: (): void => {
        this.#latest = undefined;
        this.#changed();
      },
    };
    this.#localPods = new ScopedCache(localPodReader(node), ofSnapshot);
    this.#policies = new ScopedCache(POLICY_READER, ofSnapshot);
    this.#namespaces = new ScopedCache(NAMESPACE_READER, ofSnapshot);
    this.#peers = new ScopedCache(POD_READER, { ...options, onChange: () => this.#changed() });
    this.#leases = new ScopedCache(remoteLeaseReader(node), {
      ...options,
      onChange: (leases) => {
        if (!leases || leases.some((lease) => this.#peers.get(lease))) this.#changed();
      },
    });
  }

  /** Returns at once, whether or not the API server is there. */
  start(): void {
    this.#running = true;
    this.#localPods.follow([{ key: "local" }]);
  }

  async stop(): Promise<void> {
    this.#running = false;
    const caches = [this.#localPods, this.#policies, this.#namespaces, this.#peers, this.#leases];
    await Promise.all(caches.map((cache) => cache.stop()));
  }

  follow(pods: readonly PodIdentity[]): void {
    const before = this.#attached;
    this.#attached = new Map(pods.map((pod) => [pod.uid, before.get(pod.uid) ?? { pod }]));
    if (this.#attached.size === before.size && pods.every(({ uid }) => before.has(uid))) return;
    this.#latest = undefined;
    this.#scheduleReconcile();
  }

  policiesIn(namespace: string): NetworkPolicy[] | undefined {
    return this.#policies.within(namespace);
  }

  factsOf(pod: PodIdentity): PodFacts | undefined {
    const record = this.#localPods.get(pod);
    return record && isRecordOf(pod, record) ? record : this.#attached.get(pod.uid)?.facts;
  }

  view(): PolicyView | undefined {
    if (this.#reconciling) this.#reconcile();
    const served = this.#running ? this.#served : undefined;
    return (
      served && {
        complete: served === this.#latest,
        policies: served.policies,
        factsOf: (pod) => served.localFacts.get(pod.uid) ?? this.factsOf(pod),
        namespaceLabels: (name) => served.namespaces.get(name),
        remote: () => this.#remote(),
      }
    );
  }

  onChange(handler: () => void): void {
    this.#handlers.push(handler);
  }

  #changed(): void {
    this.#scheduleReconcile();
    for (const handler of this.#handlers) handler();
  }

  #scheduleReconcile(): void {
    this.#reconciling ??= setImmediate(() => this.#reconcile());
  }

  /** Follows what the served and the latest snapshot need, and serves the latest once all of that is here. */
  #reconcile(): void {
    clearImmediate(this.#reconciling);
    this.#reconciling = undefined;
    if (!this.#running || !this.#localPods.synced) return;
    this.#latest ??= this.#takeSnapshot();
    const latest = this.#latest;
    if (latest !== this.#served) {
      this.#followPeers(this.#served ? [this.#served, latest] : [latest]);
      if (!latest.synced || !this.#peers.synced || !this.#leases.synced) return;
      this.#served = latest;
    }
    this.#followPeers([latest]);
    this.#servedPeers = this.#peers.select();
  }

  #takeSnapshot(): Snapshot {
    for (const attached of this.#attached.values()) attached.facts = this.factsOf(attached.pod);
    // The scheduled pods count too, so that their policies are usually known before their ADD.
    const local = [
      ...this.#localPods.select().map((pod) => ({ pod, facts: pod })),
      ...this.#attached.values(),
    ];
    this.#policies.follow(local.map(({ pod: { namespace } }) => ({ key: namespace, namespace })));
    const policies = this.#policies.select();
    const labelled = local.map(({ pod, facts }) => ({ namespace: pod.namespace, labels: facts?.labels }));
    const needs = needsOf(policies, labelled);
    const namespaceScope = namespaceScopeOf(needs);
    this.#namespaces.follow(namespaceScope ? [namespaceScope] : []);
    const namespaces = this.#namespaces.select();
    return {
      synced: this.#policies.synced && this.#namespaces.synced,
      policies,
      localFacts: new Map(local.map(({ pod, facts }) => [pod.uid, facts])),
      namespaces: new Map(namespaces.map(({ name, labels }) => [name, labels])),
      podScopes: podScopesOf(needs, namespaces),
    };
  }

  #followPeers(snapshots: readonly Snapshot[]): void {
    this.#peers.follow(snapshots.flatMap(({ podScopes }) => podScopes));
    const podsIn = ({ key }: PodScope): PodRecord[] => this.#peers.within(key) ?? [];
    this.#leases.follow(snapshots.flatMap(({ podScopes }) => leaseScopesOf(podScopes, podsIn)));
  }

  /** While a change is held back, new pods and leases still count. New labels wait, as they may rely on it. */
  #remote(): PodAddresses[] {
    const newer = this.#served === this.#latest ? [] : this.#peers.select();
    const inNamespace = Map.groupBy([...this.#servedPeers, ...newer], ({ namespace }) => namespace);
    const byName = new Map(
      Array.from(inNamespace, ([key, pods]) => [key, Map.groupBy(pods, (it) => it.name)]),
    );
    const factsOf = (lease: LeaseRecord): PodFacts | undefined =>
      byName
        .get(lease.namespace)
        ?.get(lease.name)
        ?.find((pod) => isRecordOf(lease, pod));
    return this.#leases
      .select((lease) => factsOf(lease) !== undefined)
      .map((lease) => ({ pod: lease, facts: factsOf(lease), prefixes: this.#prefixesOf(lease) }));
  }

  #prefixesOf(lease: LeaseRecord): readonly Prefix[] {
    const prefixes = this.#prefixes.get(lease) ?? parseLeased(lease.prefix);
    this.#prefixes.set(lease, prefixes);
    return prefixes;
  }
}

function parseLeased(prefix: string): Prefix[] {
  try {
    return [parsePrefix(prefix)];
  } catch {
    // No Server routes it either. A throw would stop every policy from being compiled.
    return [];
  }
}
