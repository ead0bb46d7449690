/** All that the agent reads from the Kubernetes API and writes to it. */

import {
  AERO_CLAIMS,
  AERO_CLIENTS,
  AERO_LEASES,
  AERO_LINKS,
  type AeroClaim,
  type AeroClient,
  type AeroLease,
  type AeroLink,
  EVENTS,
  type Event,
  PODS,
  type Pod,
} from "../../../api/kinds.ts";
import { ANNOTATIONS, GROUP, type LinkPorts, MIRROR_ANNOTATION } from "../../../api/names.ts";
import { bareMetadata, hasUid, isStoredAs, keyOf, type Ref } from "../../../api/object.ts";
import { WatchCache } from "../../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { ignoreNotFound, messageOf } from "../../../kube/client/errors.ts";
import { EventRecorder } from "../../../kube/events.ts";
import { claimNameOf, hasStarted } from "../../../kube/resources/claims.ts";
import { nextCondition, READY, type Verdict } from "../../../kube/resources/conditions.ts";
import { encapsulationOf } from "../../../kube/settings/encapsulation.ts";
import { linkSettings, type ResolvedLink } from "../../../kube/settings/settings.ts";
import type { PodIdentity } from "../../../link/protocol/model.ts";
import { type ListenerKey, listenersOf, portOf } from "../../../link/wire/encap/config.ts";
import { type Address, type Prefix, parseAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import { anycastAddresses } from "../../../link/wire/omni/messages/discovery.ts";
import type { Logger } from "../../../process/log.ts";
import type { PodRef } from "../../generated/messages.js";
import { CallError, STATUS } from "../../protocol/methods.ts";
import { type HostPort, hostPortsOf } from "../host/tables/host-ports.ts";
import type { LinkRules } from "../host/tables/ruleset.ts";
import type { ClientStatus, RuntimeConfig } from "../links/client-runtime.ts";
import { infraWireGuardPorts } from "../links/idle-wireguard.ts";
import { type Outside, outsideOf } from "../links/outside.ts";
import type { Annotations } from "./annotations.ts";
import { BANDWIDTH_ANNOTATIONS } from "./annotations.ts";
import { FlowExchange } from "./flow-exchange.ts";
import { Enrolments } from "./keys/enrolments.ts";
import { LinkSecrets } from "./keys/link-secrets.ts";
import { NodeDirectory } from "./node-directory.ts";
import { type LostClaim, PodRemover } from "./pod-remover.ts";

/** A link that this node should be on. */
export interface LinkSpec {
  readonly name: string;
  readonly ports: LinkPorts;
  readonly config: RuntimeConfig;
  readonly outside?: Outside;
  /** Where this node's Server answers hosts that are looking for one. */
  readonly anycast?: readonly Address[];
  /** Where its `encapsulation` and its AeroTunnels are received. */
  readonly listeners?: readonly ListenerKey[];
  /** What else the node's firewall must keep pods from. */
  readonly guards?: Pick<LinkRules, "underlays" | "relays" | "guardedPorts">;
}

export interface FoundPod {
  readonly identity: PodIdentity;
  readonly annotations: Annotations;
}

/** A pod of this node that is not on the host's network. */
export interface AddressedPod {
  readonly identity: PodIdentity;
  /** Of its first interface, as the kubelet reports them. */
  readonly addresses: readonly Address[];
  readonly claim?: string;
}

export interface KnownPod {
  readonly annotations: Annotations;
  readonly hostPorts: readonly HostPort[];
}

/** "topology": the other links and the other nodes. */
export type Topic = "links" | "pods" | "topology";

export interface Cluster {
  readonly flowExchange: Pick<FlowExchange, "ask" | "serve">;
  /** Nothing until the first full sync. */
  links(): LinkSpec[] | undefined;
  /** Of every link and its peers, also the links that this node is not on. */
  servicePrefixes(): Prefix[];
  /** The WireGuard ports of this node's Servers and Relays, on every link. */
  infraWireGuardPorts(): number[];
  /** Of every node while they are `needed`, and nothing until those have been listed. Otherwise none. */
  nodeAddresses(needed: boolean): readonly Address[] | undefined;
  onChange(handler: (what: Topic) => void): void;
  /** Rejects with a `CallError` unless it is a pod of this node. */
  findPod(ref: PodRef): Promise<FoundPod>;
  /** Whether the node's pods have been listed. */
  knowsPods(): boolean;
  /** As the API last showed it. */
  knownPod(pod: PodIdentity): KnownPod | undefined;
  /** A live read. Rejects with a `CallError`. */
  findClaim(ref: Ref): Promise<AeroClaim | undefined>;
  /** A live read of those that this node holds, on every link. */
  leases(): Promise<AeroLease[]>;
  /** A live read. */
  addressedPods(): Promise<AddressedPod[]>;
  /** Whether the pod's programs run, and so can take traffic or may need to send some. */
  hasStarted(pod: PodIdentity): boolean;
  /** A live read of the runtime's failures, for a few of the node's pods that wait for a network. */
  sandboxFailures(): Promise<Event[]>;
  warn(pod: PodIdentity, reason: string, message: string): void;
  /** Ends a pod that has lost its addresses for good. `PodRemover` says how, and when. */
  removePod(pod: PodIdentity, claim?: LostClaim): void;
  /** These two write only what is news. */
  publishPrefixes(pod: PodIdentity, prefixes: string): Promise<void>;
  publishStatus(
    link: string,
    verdict: Verdict,
    status: ClientStatus | undefined,
    further?: Readonly<Record<string, Verdict>>,
  ): Promise<void>;
}

type SlimPod = Pod & {
  readonly hostPorts?: readonly HostPort[];
  readonly started?: boolean;
  readonly awaitsNetwork?: boolean;
};

const MAX_PODS_ASKED_ABOUT = 4;
const FOREIGN_ANNOTATIONS: readonly string[] = [MIRROR_ANNOTATION, ...Object.values(BANDWIDTH_ANNOTATIONS)];

export class KubernetesCluster implements Cluster {
  readonly flowExchange: FlowExchange;
  readonly #api: ApiClient;
  readonly #node: string;
  readonly #links: WatchCache<AeroLink>;
  readonly #clients: WatchCache<AeroClient>;
  readonly #pods: WatchCache<SlimPod>;
  readonly #events: EventRecorder;
  readonly #nodes: NodeDirectory;
  readonly #enrolments: Enrolments;
  readonly #remover: PodRemover;
  readonly #secrets: LinkSecrets;
  /** Made once for each version of a link, though asked for every second. */
  readonly #settings = new WeakMap<AeroLink, ResolvedLink | undefined>();

  constructor(api: ApiClient, node: string, log: Logger, keysDir: string) {
    this.#secrets = new LinkSecrets(log);
    this.#api = api;
    this.#node = node;
    this.#links = new WatchCache(api, AERO_LINKS, { log });
    this.#clients = new WatchCache(api, AERO_CLIENTS, { log, fieldSelector: `spec.node=${node}` });
    this.#pods = new WatchCache<SlimPod>(api, PODS, {
      log,
      fieldSelector: `spec.nodeName=${node}`,
      trim: trimPod,
    });
    this.#enrolments = new Enrolments({
      api,
      node,
      keysDir,
      links: this.#links,
      clients: this.#clients,
      log,
    });
    this.#remover = new PodRemover({ api, log, warn: (...notice) => this.warn(...notice) });
    this.#pods.onChange(({ type, object }) => {
      const claim = type === "added" && claimOfPod(object);
      if (claim && !object.awaitsNetwork) this.#remover.removeIfSuperseded(identityOf(object), claim);
    });
    this.#nodes = new NodeDirectory(api, log);
    this.flowExchange = new FlowExchange(api, node, log);
    this.#events = new EventRecorder(api, { component: "aerolink-agent", node, log });
  }

  /** Returns at once, whether or not the API server is there. */
  start(): void {
    this.#enrolments.start();
    for (const cache of [this.#links, this.#clients, this.#pods]) void cache.start();
  }

  async stop(): Promise<void> {
    await Promise.all([this.#enrolments.stop(), this.#remover.stop()]);
    await Promise.all([this.#links.stop(), this.#clients.stop(), this.#pods.stop(), this.#nodes.stop()]);
    await this.flowExchange.stop();
  }

  links(): LinkSpec[] | undefined {
    if (!this.#links.synced || !this.#clients.synced) return undefined;
    return [...this.#clients.values()].flatMap((client) => {
      const { spec } = client;
      const link = this.#links.get(spec.link);
      const settings = link && this.#settingsOf(link);
      if (!settings) return [];
      const outside = outsideOf(link, settings.relays, this.#node);
      const keyring = this.#enrolments.keyring(link, client);
      const written = encapsulationOf(link.spec.encapsulation, this.#secrets.read(link, client, keyring));
      const refused = link.status?.refusedPort;
      const encapsulation =
        written && refused !== undefined && portOf(written) === refused ? undefined : written;
      const listeners = [
        ...(encapsulation ? listenersOf(encapsulation) : []),
        ...((link.status?.tunnelPorts ?? []) as ListenerKey[]),
      ];
      const config = {
        ...(encapsulation && { encapsulation }),
        settings,
        addresses: (spec.addresses ?? []).map(parseAddress),
        fastPath: settings.fastPath,
        keyring,
        encryption: settings.encryption,
        outside: outside && { gateway: outside.gateway },
      };
      const hasServer = settings.servers.some(({ node }) => node === this.#node);
      const anycast =
        settings.omni && hasServer ? anycastAddresses(settings.omni, settings.servicePrefixes) : undefined;
      return {
        name: spec.link,
        ports: settings.ports,
        config,
        outside,
        ...(anycast && { anycast }),
        ...(listeners.length > 0 && { listeners }),
        guards: {
          underlays: settings.underlays.map(({ id }) => id),
          relays: (link.status?.relays ?? [])
            .flatMap((it) => [it, ...(it.underlays ?? [])].flatMap(({ addresses }) => addresses))
            .map(parseAddress),
          guardedPorts: link.status?.guardedPorts,
        },
      };
    });
  }

  servicePrefixes(): Prefix[] {
    return [...this.#links.values()]
      .flatMap(({ status }) => [...(status?.prefixes ?? []), ...(status?.peerPrefixes ?? [])])
      .sort()
      .map(parsePrefix);
  }

  infraWireGuardPorts(): number[] {
    return infraWireGuardPorts(this.#links.values(), this.#node);
  }

  nodeAddresses(needed: boolean): readonly Address[] | undefined {
    if (needed) return this.#nodes.addresses();
    void this.#nodes.stop();
    return [];
  }

  onChange(handler: (what: Topic) => void): void {
    this.#links.onChange(() => handler("topology"));
    this.#nodes.onChange(() => handler("topology"));
    this.#links.onChange(() => handler("links"));
    this.#clients.onChange(() => handler("links"));
    this.#secrets.onChange(() => handler("links"));
    this.#pods.onChange(() => handler("pods"));
  }

  async findPod(ref: PodRef): Promise<FoundPod> {
    const cached = this.#pods.get(ref);
    // With no uid to go by, the cache may still hold an earlier pod of that name.
    const { metadata } = cached && hasUid(cached, ref.uid) ? cached : await this.#fetchPod(ref);
    const identity = { namespace: ref.namespace, name: ref.name, uid: metadata.uid };
    return { identity, annotations: metadata.annotations ?? {} };
  }

  knowsPods(): boolean {
    return this.#pods.synced;
  }

  knownPod(identity: PodIdentity): KnownPod | undefined {
    const pod = this.#pods.get(identity);
    if (pod?.metadata.uid !== identity.uid) return undefined;
    return { annotations: pod.metadata.annotations ?? {}, hostPorts: pod.hostPorts ?? [] };
  }

  findClaim(ref: Ref): Promise<AeroClaim | undefined> {
    return this.#api.get(AERO_CLAIMS, ref).catch((error: unknown) => {
      throw new CallError(STATUS.unavailable, `cannot read AeroClaim ${keyOf(ref)}: ${messageOf(error)}`);
    });
  }

  leases(): Promise<AeroLease[]> {
    return this.#api.list(AERO_LEASES, { fieldSelector: `spec.client=${this.#node}` });
  }

  async addressedPods(): Promise<AddressedPod[]> {
    const pods = await this.#api.list(PODS, { fieldSelector: `spec.nodeName=${this.#node}` });
    return pods
      .filter(({ spec }) => !spec?.hostNetwork)
      .map((pod) => ({
        identity: identityOf(pod),
        addresses: (pod.status?.podIPs ?? []).map(({ ip }) => parseAddress(ip)),
        claim: claimOfPod(pod),
      }));
  }

  hasStarted(identity: PodIdentity): boolean {
    const pod = this.#pods.get(identity);
    return pod?.metadata.uid === identity.uid && pod.started === true;
  }

  async sandboxFailures(): Promise<Event[]> {
    const waiting = this.#pods.values().filter(({ awaitsNetwork }) => awaitsNetwork);
    const lists = waiting.take(MAX_PODS_ASKED_ABOUT).map(({ metadata: { namespace, uid } }) =>
      this.#api.list(EVENTS, {
        namespace,
        fieldSelector: `involvedObject.uid=${uid},reason=FailedCreatePodSandBox`,
      }),
    );
    return (await Promise.all(lists)).flat();
  }

  warn(pod: PodIdentity, reason: string, message: string): void {
    this.#events.record(PODS, pod, { type: "Warning", reason, message });
  }

  removePod(pod: PodIdentity, claim?: LostClaim): void {
    this.#remover.remove(pod, claim);
  }

  async publishPrefixes(pod: PodIdentity, prefixes: string): Promise<void> {
    const metadata = this.#pods.get(pod)?.metadata;
    if (metadata?.uid !== pod.uid || metadata.annotations?.[ANNOTATIONS.prefixes] === prefixes) return;
    const patch = { metadata: { uid: pod.uid, annotations: { [ANNOTATIONS.prefixes]: prefixes } } };
    await this.#api.patch(PODS, pod, patch).catch(ignoreNotFound);
  }

  async publishStatus(
    link: string,
    verdict: Verdict,
    reported: ClientStatus | undefined,
    further: Readonly<Record<string, Verdict>> = {},
  ): Promise<void> {
    const client = this.#clients.values().find(({ spec }) => spec.link === link);
    if (!client) return;
    const failure = client.spec.publicKey ? undefined : this.#enrolments.failure(link);
    const ready = failure ? { ok: false, reason: "KeyNotRegistered", message: failure } : verdict;
    const status = {
      observedGeneration: client.metadata.generation,
      servers: reported?.servers,
      underlays: reported?.underlays,
      dataPath: reported?.dataPath,
      secretRecipient: this.#secretRecipient(client),
      conditions: Object.entries({ [READY]: ready, ...further }).map(([type, it]) =>
        nextCondition(client, type, it),
      ),
    };
    if (isStoredAs(status, client.status)) return;
    const draft = { metadata: { name: client.metadata.name }, status };
    await this.#api.apply(AERO_CLIENTS, draft, "status").catch(ignoreNotFound);
  }

  #secretRecipient(client: AeroClient): string | undefined {
    const link = this.#links.get(client.spec.link);
    if (!link?.spec.encapsulation.secretKey) return undefined;
    return this.#secrets.recipient(link, this.#enrolments.keyring(link, client))?.publicKey;
  }

  #settingsOf(link: AeroLink): ResolvedLink | undefined {
    if (!this.#settings.has(link)) this.#settings.set(link, linkSettings(link));
    return this.#settings.get(link);
  }

  async #fetchPod(ref: PodRef): Promise<Pod> {
    const pod = await this.#api.get(PODS, ref).catch((error: unknown) => {
      throw new CallError(STATUS.unavailable, `cannot read pod ${keyOf(ref)}: ${messageOf(error)}`);
    });
    if (!pod || (ref.uid && !hasUid(pod, ref.uid))) {
      const uid = ref.uid && ` with uid ${ref.uid}`;
      throw new CallError(STATUS.unavailable, `the API server has no pod ${keyOf(ref)}${uid}`);
    }
    if (pod.spec?.nodeName === this.#node) return pod;
    throw new CallError(
      STATUS.failedPrecondition,
      `pod ${keyOf(ref)} is not scheduled to node ${this.#node}`,
    );
  }
}

function identityOf({ metadata: { namespace = "", name, uid } }: Pod): PodIdentity {
  return { namespace, name, uid };
}

function claimOfPod({ metadata }: Pod): string | undefined {
  return claimNameOf(metadata.name, metadata.annotations);
}

function trimPod(pod: Pod): SlimPod {
  const { metadata } = pod;
  const kept = Object.entries(metadata.annotations ?? {}).filter(
    ([key]) => key.startsWith(`${GROUP}/`) || FOREIGN_ANNOTATIONS.includes(key),
  );
  return {
    metadata: { ...bareMetadata(metadata), annotations: Object.fromEntries(kept) },
    started: hasStarted(pod),
    hostPorts: hostPortsOf(pod),
    awaitsNetwork: pod.status?.phase === "Pending" && !pod.status.podIP && !pod.spec?.hostNetwork,
  };
}
