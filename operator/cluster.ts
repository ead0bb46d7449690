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
import { type ApiObject, bareMetadata, type Kind, keyOf } from "../api/object.ts";
import { Index } from "../kube/cache/cache-index.ts";
import { sidesOf, WatchCache } from "../kube/cache/watch-cache.ts";
import type { ApiClient, Selection } from "../kube/client/client.ts";
import { CLAIMS_TOPIC } from "../kube/resources/claim-reports.ts";
import { LINK_KEYS_SECRET } from "../kube/settings/trust.ts";
import type { Logger } from "../process/log.ts";
import { clusterBindingName } from "./links/workloads/access.ts";
import type { Role } from "./links/workloads/placement.ts";
import { NETWORK_UNAVAILABLE } from "./nodes/selection.ts";
import { SharedAddresses } from "./nodes/shared-addresses.ts";
import { MANAGED } from "./reconcile/ownership.ts";

/** Cluster holds the operator's caches of API objects, and indexes over them. */
export class Cluster {
  /** One cache for each of our CRDs, by name: RBAC can then limit the operator to those. */
  readonly crds: ReadonlyMap<string, WatchCache<kinds.Crd>>;
  readonly links: WatchCache<kinds.AeroLink>;
  readonly prefixes: WatchCache<kinds.AeroPrefix>;
  readonly clients: WatchCache<kinds.AeroClient>;
  readonly leases: WatchCache<kinds.AeroLease>;
  readonly peers: WatchCache<kinds.AeroPeer>;
  readonly tunnels: WatchCache<kinds.AeroTunnel>;
  readonly documents: WatchCache<kinds.AeroDocument>;
  readonly claims: WatchCache<kinds.AeroClaim>;
  readonly nodes: WatchCache<kinds.Node>;
  readonly serviceCidrs: WatchCache<kinds.ServiceCidr>;
  /** Every pod, cut down to what tells whether its lease is still needed, and its addresses. */
  readonly pods: WatchCache<kinds.Pod>;
  /** The Servers' and Relays' pods, whole. */
  readonly infraPods: WatchCache<kinds.Pod>;
  readonly agentPods: WatchCache<kinds.Pod>;
  readonly deployments: WatchCache<kinds.Deployment>;
  readonly budgets: WatchCache<kinds.DisruptionBudget>;
  readonly linkKeys: WatchCache<kinds.Secret>;
  readonly linkSecrets: WatchCache<kinds.Secret>;
  readonly tunnelSecrets: WatchCache<kinds.Secret>;
  /** Of these four kinds, the objects that the operator has made. */
  readonly secrets: WatchCache<kinds.Secret>;
  readonly accounts: WatchCache<ApiObject>;
  readonly rbacRoles: WatchCache<kinds.RbacRole>;
  readonly roleBindings: WatchCache<kinds.RoleBinding>;
  readonly clusterBindings: Readonly<Record<Role, WatchCache<kinds.ClusterRoleBinding>>>;
  readonly agentPodsByNode: Index<kinds.Pod>;
  readonly leasesByLink: Index<kinds.AeroLease>;
  readonly leasesByNode: Index<kinds.AeroLease>;
  readonly leasesByPod: Index<kinds.AeroLease>;
  /** By the claim's uid. */
  readonly leasesByClaim: Index<kinds.AeroLease>;
  /** By the key of the claim that they report on. */
  readonly documentsByClaim: Index<kinds.AeroDocument>;
  readonly sharedAddresses = new SharedAddresses();
  readonly #sharingHandlers: (() => void)[] = [];
  readonly #all: {
    readonly plural: string;
    readonly cache: Pick<WatchCache<ApiObject>, "start" | "stop" | "synced" | "failure">;
  }[] = [];

  constructor(api: ApiClient, namespace: string, log: Logger) {
    const watch = <T extends ApiObject>(
      kind: Kind<T>,
      selection: Selection = {},
      trim?: (object: T) => T,
    ): WatchCache<T> => {
      const cache = new WatchCache(api, kind, { ...selection, log, trim });
      this.#all.push({ plural: kind.plural, cache });
      return cache;
    };
    const names = DEFINITIONS.map(({ kind }) => crdName(kind));
    this.crds = new Map(
      names.map((name) => [name, watch(kinds.CRDS, { fieldSelector: `metadata.name=${name}` })]),
    );
    this.links = watch(kinds.AERO_LINKS);
    this.prefixes = watch(kinds.AERO_PREFIXES);
    this.clients = watch(kinds.AERO_CLIENTS, {}, ({ metadata, spec, status }) => ({
      metadata,
      spec,
      status: spec.node
        ? {
            underlays: status?.underlays,
            servers: status?.servers,
            conditions: status?.conditions,
            secretRecipient: status?.secretRecipient,
          }
        : status,
    }));
    this.leases = watch(kinds.AERO_LEASES, {}, ({ metadata, spec }) => ({
      metadata: { ...bareMetadata(metadata), annotations: metadata.annotations },
      spec,
    }));
    this.peers = watch(kinds.AERO_PEERS);
    this.tunnels = watch(kinds.AERO_TUNNELS);
    this.documents = watch(kinds.AERO_DOCUMENTS);
    this.claims = watch(kinds.AERO_CLAIMS);
    this.nodes = watch(kinds.NODES, {}, trimNode);
    this.serviceCidrs = watch(kinds.SERVICE_CIDRS);
    this.pods = watch(kinds.PODS, {}, trimPod);
    this.infraPods = watch(kinds.PODS, { namespace, labelSelector: MANAGED });
    const agents = `${LABELS.name}=aerolink,${LABELS.component}=agent`;
    this.agentPods = watch(kinds.PODS, { namespace, labelSelector: agents }, trimAgentPod);
    this.agentPodsByNode = new Index(this.agentPods, ({ spec }) => spec?.nodeName);
    // Not by label: one whose label was removed must still be seen, to be repaired or deleted.
    this.deployments = watch(kinds.DEPLOYMENTS, { namespace });
    this.budgets = watch(kinds.DISRUPTION_BUDGETS, { namespace });
    this.linkKeys = watch(kinds.SECRETS, { namespace, fieldSelector: `metadata.name=${LINK_KEYS_SECRET}` });
    this.linkSecrets = watch(kinds.SECRETS, { namespace, fieldSelector: `metadata.name=${LINK_SECRETS}` });
    this.tunnelSecrets = watch(kinds.SECRETS, {
      namespace,
      fieldSelector: `metadata.name=${TUNNEL_SECRETS}`,
    });
    const managed = { namespace, labelSelector: MANAGED };
    this.secrets = watch(kinds.SECRETS, managed);
    this.accounts = watch(kinds.SERVICE_ACCOUNTS, managed);
    this.rbacRoles = watch(kinds.RBAC_ROLES, managed);
    this.roleBindings = watch(kinds.ROLE_BINDINGS, managed);
    const binding = (role: Role): WatchCache<kinds.ClusterRoleBinding> =>
      watch(kinds.CLUSTER_ROLE_BINDINGS, { fieldSelector: `metadata.name=${clusterBindingName(role)}` });
    this.clusterBindings = { server: binding("server"), relay: binding("relay") };
    this.leasesByLink = new Index(this.leases, ({ spec }) => spec.link);
    this.leasesByNode = new Index(this.leases, ({ spec }) => spec.client);
    this.leasesByPod = new Index(this.leases, ({ spec }) => spec.pod && keyOf(spec.pod));
    this.leasesByClaim = new Index(this.leases, ({ spec }) => spec.claim?.uid);
    this.documentsByClaim = new Index(this.documents, ({ spec }) =>
      spec.topic === CLAIMS_TOPIC ? spec.key : undefined,
    );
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

  /** Resolves once every cache has synced. */
  async start(): Promise<void> {
    await Promise.all(this.#all.map(({ cache }) => cache.start()));
  }

  async stop(): Promise<void> {
    await Promise.all(this.#all.map(({ cache }) => cache.stop()));
  }

  whyNotSynced(): string | undefined {
    const behind = this.#all.find(({ cache }) => !cache.synced);
    return (
      behind && `${behind.plural} are not listed yet: ${behind.cache.failure ?? "waiting for the API server"}`
    );
  }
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
