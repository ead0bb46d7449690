import { crdName } from "../api/crd/crd.ts";
import { DEFINITIONS } from "../api/crd/definitions.ts";
import * as kinds from "../api/kinds.ts";
import {
  ANNOTATIONS,
  GROUP,
  LABELS,
  LINK_SECRETS,
  PUBLIC_ADDRESS_ANNOTATION,
  TUNNEL_SECRETS,
} from "../api/names.ts";
import { bareMetadata, type Kind, keyOf } from "../api/object.ts";
import { Index } from "../kube/cache/cache-index.ts";
import { sidesOf } from "../kube/cache/watch-cache.ts";
import type { ApiClient, Selection } from "../kube/client/client.ts";
import { CLAIMS_TOPIC } from "../kube/resources/claim-reports.ts";
import { LINK_KEYS_SECRET } from "../kube/settings/trust.ts";
import type { Logger } from "../process/log.ts";
import { clusterBindingName } from "./links/workloads/access.ts";
import { WIREGUARD_ACCOUNT } from "./links/workloads/wireguard-pods.ts";
import { NETWORK_UNAVAILABLE } from "./nodes/selection.ts";
import { SharedAddresses } from "./nodes/shared-addresses.ts";
import { CacheSet } from "./reconcile/caches.ts";
import { MANAGED } from "./reconcile/ownership.ts";

const CRD_NAMES = DEFINITIONS.map(({ kind }) => crdName(kind));
const AGENTS = `${LABELS.name}=aerolink,${LABELS.component}=agent`;

/** Cluster holds the operator's caches of API objects, and indexes over them. */
export class Cluster extends CacheSet {
  /** One cache for each of our CRDs, by name: RBAC can then limit the operator to those. */
  readonly crds = new Map(CRD_NAMES.map((name) => [name, this.watch(kinds.CRDS, named(name))]));
  readonly links = this.watch(kinds.AERO_LINKS);
  readonly prefixes = this.watch(kinds.AERO_PREFIXES);
  readonly clients = this.watch(kinds.AERO_CLIENTS, {}, trimClient);
  readonly leases = this.watch(kinds.AERO_LEASES, {}, trimLease);
  readonly peers = this.watch(kinds.AERO_PEERS);
  readonly tunnels = this.watch(kinds.AERO_TUNNELS);
  readonly documents = this.watch(kinds.AERO_DOCUMENTS);
  readonly claims = this.watch(kinds.AERO_CLAIMS);
  readonly nodes = this.watch(kinds.NODES, {}, trimNode);
  readonly serviceCidrs = this.watch(kinds.SERVICE_CIDRS);
  /** Every pod, cut down to what tells whether its lease is still needed, and its addresses. */
  readonly pods = this.watch(kinds.PODS, {}, trimPod);
  readonly #managed = { namespace: this.namespace, labelSelector: MANAGED };
  /** The Servers' and Relays' pods and the WireGuard pods, whole. */
  readonly infraPods = this.watch(kinds.PODS, this.#managed);
  readonly agentPods = this.watch(
    kinds.PODS,
    { namespace: this.namespace, labelSelector: AGENTS },
    trimAgentPod,
  );
  // Not by label: one whose label was removed must still be seen, to be repaired or deleted.
  readonly deployments = this.watch(kinds.DEPLOYMENTS, { namespace: this.namespace });
  readonly budgets = this.watch(kinds.DISRUPTION_BUDGETS, { namespace: this.namespace });
  readonly daemonSets = this.watch(kinds.DAEMON_SETS, this.#managed);
  readonly wireGuardAccount = this.watch(kinds.SERVICE_ACCOUNTS, named(WIREGUARD_ACCOUNT, this.namespace));
  readonly linkKeys = this.watch(kinds.SECRETS, named(LINK_KEYS_SECRET, this.namespace));
  readonly linkSecrets = this.watch(kinds.SECRETS, named(LINK_SECRETS, this.namespace));
  readonly tunnelSecrets = this.watch(kinds.SECRETS, named(TUNNEL_SECRETS, this.namespace));
  /** Of these four kinds, the objects that the operator has made. */
  readonly secrets = this.watch(kinds.SECRETS, this.#managed);
  readonly accounts = this.watch(kinds.SERVICE_ACCOUNTS, this.#managed);
  readonly rbacRoles = this.watch(kinds.RBAC_ROLES, this.#managed);
  readonly roleBindings = this.watch(kinds.ROLE_BINDINGS, this.#managed);
  readonly clusterBindings = {
    server: this.watch(kinds.CLUSTER_ROLE_BINDINGS, named(clusterBindingName("server"))),
    relay: this.watch(kinds.CLUSTER_ROLE_BINDINGS, named(clusterBindingName("relay"))),
  };

  readonly agentPodsByNode = new Index(this.agentPods, ({ spec }) => spec?.nodeName);
  readonly leasesByLink = new Index(this.leases, ({ spec }) => spec.link);
  readonly leasesByNode = new Index(this.leases, ({ spec }) => spec.client);
  readonly leasesByPod = new Index(this.leases, ({ spec }) => spec.pod && keyOf(spec.pod));
  /** By the claim's uid. */
  readonly leasesByClaim = new Index(this.leases, ({ spec }) => spec.claim?.uid);
  /** By the key of the claim that they report on. */
  readonly documentsByClaim = new Index(this.documents, ({ spec }) =>
    spec.topic === CLAIMS_TOPIC ? spec.key : undefined,
  );
  readonly sharedAddresses = new SharedAddresses();
  readonly #sharingHandlers: (() => void)[] = [];

  constructor(api: ApiClient, namespace: string, log: Logger) {
    super(api, namespace, log);
    this.nodes.onChange((change) => {
      const { before, after } = sidesOf(change);
      if (!this.sharedAddresses.update(before, after)) return;
      for (const handler of this.#sharingHandlers) handler();
    });
  }

  /** One node's change can alter which addresses the others may use. */
  onSharingChange(handler: () => void): void {
    this.#sharingHandlers.push(handler);
  }

  crd(kind: Kind): kinds.Crd | undefined {
    return this.crds.get(crdName(kind))?.get(crdName(kind));
  }
}

function named(name: string, namespace?: string): Selection {
  return { namespace, fieldSelector: `metadata.name=${name}` };
}

function trimClient({ metadata, spec, status }: kinds.AeroClient): kinds.AeroClient {
  const { underlays, uplinks, servers, conditions, secretRecipient, encryption } = status ?? {};
  const kept = { underlays, uplinks, servers, conditions, secretRecipient, encryption };
  return { metadata, spec, status: spec.node ? kept : status };
}

function trimLease({ metadata, spec }: kinds.AeroLease): kinds.AeroLease {
  return { metadata: { ...bareMetadata(metadata), annotations: metadata.annotations }, spec };
}

function trimNode({ metadata, spec, status }: kinds.Node): kinds.Node {
  const translated = metadata.annotations?.[PUBLIC_ADDRESS_ANNOTATION];
  const annotations = translated === undefined ? undefined : { [PUBLIC_ADDRESS_ANNOTATION]: translated };
  return {
    metadata: { ...bareMetadata(metadata), labels: metadata.labels, annotations },
    spec: { taints: spec?.taints, unschedulable: spec?.unschedulable },
    status: {
      addresses: status?.addresses,
      // Without its times, which change at every heartbeat.
      conditions: status?.conditions
        ?.filter(({ type }) => type === NETWORK_UNAVAILABLE)
        .map(({ type, status }) => ({ type, status })),
    },
  };
}

function trimAgentPod({ metadata, spec, status }: kinds.Pod): kinds.Pod {
  return {
    metadata: bareMetadata(metadata),
    spec: { nodeName: spec?.nodeName, containers: [] },
    status: { conditions: status?.conditions, containerStatuses: status?.containerStatuses },
  };
}

function trimPod({ metadata, spec, status }: kinds.Pod): kinds.Pod {
  // A static pod runs under a UID of the kubelet's, which is in one of the first kind.
  const kept = Object.entries(metadata.annotations ?? {}).filter(
    ([key]) =>
      key.startsWith("kubernetes.io/config.") ||
      key.startsWith(`${GROUP}/claim`) ||
      key === ANNOTATIONS.prefixes,
  );
  return {
    metadata: { ...bareMetadata(metadata), annotations: Object.fromEntries(kept) },
    spec: { nodeName: spec?.nodeName, hostNetwork: spec?.hostNetwork, containers: [] },
    status: { phase: status?.phase, podIPs: status?.podIPs },
  };
}
