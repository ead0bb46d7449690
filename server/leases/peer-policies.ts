import type { Logger } from "pino";
import { bareMetadata } from "../../api/object.ts";
import { NETWORK_POLICIES, type NetworkPolicy } from "../../api/upstream/network-policy.ts";
import { WatchCache } from "../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../kube/client/client.ts";

/** Where the pods are that a policy's rules can name: in its own namespace, in any, or nowhere. */
type Reach = "namespace" | "cluster" | "none";
type SlimPolicy = NetworkPolicy & { readonly reach?: Reach };

/** PeerPolicies tells whether some NetworkPolicy may name a pod as a peer, and so needs that pod's AeroLeases. */
export class PeerPolicies {
  readonly cache: WatchCache<SlimPolicy>;

  constructor(api: ApiClient, log: Logger) {
    this.cache = new WatchCache<SlimPolicy>(api, NETWORK_POLICIES, {
      log,
      trim: (policy) => ({
        metadata: bareMetadata(policy.metadata),
        spec: { policyTypes: [] },
        reach: reachOf(policy),
      }),
    });
  }

  mayName(namespace: string): boolean {
    const names = ({ reach, metadata }: SlimPolicy): boolean =>
      reach === "cluster" || (reach === "namespace" && metadata.namespace === namespace);
    return !this.cache.synced || this.cache.values().some(names);
  }
}

function reachOf({ spec: { ingress = [], egress = [] } }: NetworkPolicy): Reach {
  const peers = [...ingress.flatMap(({ from = [] }) => from), ...egress.flatMap(({ to = [] }) => to)];
  // The destination gives a port's name its number.
  const namesPort = egress.some(({ ports = [] }) => ports.some(({ port }) => typeof port === "string"));
  if (namesPort || peers.some(({ namespaceSelector }) => namespaceSelector)) return "cluster";
  return peers.some(({ podSelector }) => podSelector) ? "namespace" : "none";
}
