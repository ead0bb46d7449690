/** NetworkPolicies as the API server stores them. */
import { NETWORK_POLICIES } from "../../api/upstream/network-policy.ts";

export function policy(name, spec, namespace = "shop") {
  const policyTypes = spec.policyTypes ?? ["Ingress", ...(spec.egress ? ["Egress"] : [])];
  return { metadata: { name, namespace }, spec: { podSelector: {}, ...spec, policyTypes } };
}

/** Gives the cluster a NetworkPolicy until the test ends, or the returned function is called. */
export async function addAnyPolicy(t, api) {
  const { metadata } = await api.create(NETWORK_POLICIES, policy("any", {}, "default"));
  const remove = () => api.delete(NETWORK_POLICIES, metadata);
  t.after(remove);
  return remove;
}

export const labelled = (matchLabels) => ({ podSelector: { matchLabels } });

/** What the agent would learn from the API server. Pods are known by name. */
export class FakePolicySource {
  /** Unset: not yet synced. */
  list: object[] | undefined = [];
  peersSynced = true;
  readonly facts = new Map();
  #handler = () => {};

  follow() {}
  policiesIn = (namespace) => this.list?.filter(({ metadata }) => metadata.namespace === namespace);
  factsOf = ({ name }) => this.facts.get(name);
  onChange = (handler) => (this.#handler = handler);
  view = () =>
    this.list && {
      complete: this.peersSynced,
      policies: this.list,
      factsOf: this.factsOf,
      namespaceLabels: () => ({}),
      remote: () => [],
    };

  set(...list) {
    this.list = list;
    this.#handler();
  }
}
