import type { LabelSelector } from "../../../api/fields/common.ts";
import type { Peer } from "../../../api/upstream/network-policy.ts";
import { matchesSelector } from "../../../kube/resources/selectors.ts";
import { digest } from "../../protocol/names.ts";
import type { AddressSet, CompilerInput, Direction, PodAddresses, PodFacts } from "../model.ts";
import { blockSpans, type Span, spanOf, unite } from "./ranges.ts";

type KnownPod = PodAddresses & { readonly facts: PodFacts };

/** The pods at which a port's name stands for this number. */
export interface Listeners {
  readonly port: number;
  readonly addresses: AddressSet;
}

/** A Directory turns a policy's peers and port names into addresses. It answers each distinct question once. */
export class Directory {
  readonly #input: CompilerInput;
  readonly #peerSets = new Map<string, AddressSet>();
  readonly #listeners = new Map<string, Listeners[]>();
  #index: PodIndex | undefined;

  constructor(input: CompilerInput) {
    this.#input = input;
  }

  /** The addresses that any of these peers covers, in a policy of `namespace`. */
  peers(namespace: string, peers: readonly Peer[]): AddressSet {
    const relative = peers.some(({ podSelector, namespaceSelector }) => podSelector && !namespaceSelector);
    const key = JSON.stringify([relative && namespace, peers]);
    return remember(this.#peerSets, key, () => ({
      id: digest(key),
      ranges: unite(peers.flatMap((peer) => this.#spans(namespace, peer))),
    }));
  }

  listeners(direction: Direction, name: string, protocol: string): Listeners[] {
    const key = JSON.stringify([direction, name, protocol]);
    return remember(this.#listeners, key, () => {
      const destinations = direction === "ingress" ? this.#input.local.filter(isKnown) : this.#pods.all;
      const byNumber = Map.groupBy(
        destinations,
        ({ facts }) => facts.ports.find((it) => it.name === name && it.protocol === protocol)?.port,
      );
      return [...byNumber]
        .flatMap(([port, pods]) =>
          port ? { port, addresses: { id: digest(key, `${port}`), ranges: unite(spansOf(pods)) } } : [],
        )
        .sort((a, b) => a.port - b.port);
    });
  }

  get #pods(): PodIndex {
    this.#index ??= new PodIndex([...this.#input.local, ...this.#input.remote()].filter(isKnown));
    return this.#index;
  }

  #spans(home: string, { ipBlock, podSelector, namespaceSelector }: Peer): Span[] {
    if (ipBlock) return blockSpans(ipBlock.cidr, ipBlock.except);
    // A kind of peer from a later Kubernetes.
    if (!podSelector && !namespaceSelector) return [];
    const inScope = (namespace: string): boolean => {
      if (!namespaceSelector) return namespace === home;
      const labels = this.#input.namespaceLabels(namespace);
      return labels !== undefined && matchesSelector(labels, namespaceSelector);
    };
    return spansOf(this.#pods.select(inScope, podSelector));
  }
}

/** Spares a selector the pods that it cannot match. */
class PodIndex {
  readonly all: readonly KnownPod[];
  readonly #byNamespace: ByNamespace;
  readonly #byLabel = new Map<string, Map<string | undefined, KnownPod[]>>();

  constructor(pods: readonly KnownPod[]) {
    this.all = pods;
    this.#byNamespace = byNamespace(pods);
  }

  select(inScope: (namespace: string) => boolean, selector: LabelSelector | undefined): KnownPod[] {
    const [label] = Object.entries(selector?.matchLabels ?? {});
    const candidates = label ? byNamespace(this.#withLabel(...label)) : this.#byNamespace;
    return [...candidates]
      .flatMap(([namespace, pods]) => (inScope(namespace) ? pods : []))
      .filter(({ facts }) => matchesSelector(facts.labels, selector));
  }

  #withLabel(key: string, value: string): readonly KnownPod[] {
    const byValue = remember(this.#byLabel, key, () => Map.groupBy(this.all, (it) => it.facts.labels[key]));
    return byValue.get(value) ?? [];
  }
}

type ByNamespace = ReadonlyMap<string, readonly KnownPod[]>;

function byNamespace(pods: readonly KnownPod[]): ByNamespace {
  return Map.groupBy(pods, ({ pod }) => pod.namespace);
}

function isKnown<T extends PodAddresses>(pod: T): pod is T & KnownPod {
  return pod.facts !== undefined;
}

function spansOf(pods: readonly PodAddresses[]): Span[] {
  return pods.flatMap(({ prefixes }) => prefixes.map(spanOf));
}

export function remember<Key, Value>(answers: Map<Key, Value>, key: Key, compute: () => Value): Value {
  const answer = answers.get(key) ?? compute();
  answers.set(key, answer);
  return answer;
}
