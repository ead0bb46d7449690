import type { ClientEncryption } from "../../../api/fields/encryption.ts";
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
import { ANNOTATIONS } from "../../../api/names.ts";
import { hasUid, isStoredAs, keyOf, type Ref } from "../../../api/object.ts";
import { WatchCache } from "../../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { ignoreNotFound } from "../../../kube/client/errors.ts";
import { EventRecorder } from "../../../kube/events.ts";
import { nextCondition, READY, type Verdict } from "../../../kube/resources/conditions.ts";
import { linkSettings, type ResolvedLink } from "../../../kube/settings/settings.ts";
import type { PodIdentity } from "../../../link/protocol/model.ts";
import type { ClientStatus } from "../../../link/runtime/client/client.ts";
import { type Address, type Prefix, parseAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import type { Controller, Telemetry } from "../../../process/controller.ts";
import { messageOf } from "../../../process/errors.ts";
import type { PodRef } from "../../generated/messages.js";
import { refusal, unavailable } from "../../protocol/methods.ts";
import type { HostPort } from "../host/tables/host-ports.ts";
import { infraWireGuardPorts } from "../links/idle-wireguard.ts";
import type { Annotations } from "./annotations.ts";
import { FlowExchange } from "./flow-exchange.ts";
import { Enrolments } from "./keys/enrolments.ts";
import { LinkSecrets } from "./keys/link-secrets.ts";
import { type LinkSpec, linkSpecOf } from "./link-spec.ts";
import { NodeDirectory } from "./node-directory.ts";
import { type LostClaim, PodRemover } from "./pod-remover.ts";
import { claimOfPod, identityOf, type SlimPod, trimPod } from "./slim-pod.ts";
import { reportUplinks } from "./uplinks.ts";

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

/** What has changed in the API. "topology" stands for the other links and the other nodes. */
export type Topic = "links" | "pods" | "topology";

const MAX_PODS_ASKED_ABOUT = 4;

/**
 * The Cluster is all that the agent reads from the Kubernetes API and writes to it. It watches every AeroLink, but
 * only its own node's AeroClients and pods, so that its cost does not grow with the cluster.
 */
export class Cluster {
  readonly flowExchange: FlowExchange;
  readonly #api: ApiClient;
  readonly #node: string;
  readonly #links: WatchCache<AeroLink>;
  readonly #clients: WatchCache<AeroClient>;
  readonly #pods: WatchCache<SlimPod>;
  readonly #events: EventRecorder;
  readonly #nodes: NodeDirectory;
  readonly #enrolments: Enrolments;
  readonly #uplinks: Controller;
  readonly #remover: PodRemover;
  readonly #secrets: LinkSecrets;
  /** Made once for each version of a link, though asked for every second. */
  readonly #settings = new WeakMap<AeroLink, ResolvedLink | undefined>();

  constructor(api: ApiClient, node: string, telemetry: Telemetry, keysDir: string) {
    const { log } = telemetry;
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
      ...telemetry,
    });
    this.#uplinks = reportUplinks({ api, links: this.#links, clients: this.#clients, ...telemetry });
    this.#remover = new PodRemover({ api, ...telemetry, warn: (...notice) => this.warn(...notice) });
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
    await Promise.all([this.#enrolments.stop(), this.#uplinks.stop(), this.#remover.stop()]);
    await Promise.all([this.#links.stop(), this.#clients.stop(), this.#pods.stop(), this.#nodes.stop()]);
    await this.flowExchange.stop();
  }

  /** Nothing until the first full sync. */
  links(): LinkSpec[] | undefined {
    if (!this.#links.synced || !this.#clients.synced) return undefined;
    return [...this.#clients.values()].flatMap((client) => {
      const link = this.#links.get(client.spec.link);
      const settings = link && this.#settingsOf(link);
      if (!settings) return [];
      const keyring = this.#enrolments.keyring(link, client);
      const secret = this.#secrets.read(link, client, keyring);
      return linkSpecOf(this.#node, link, client, settings, keyring, secret);
    });
  }

  /** Of every link and its peers, also the links that this node is not on. */
  servicePrefixes(): Prefix[] {
    return [...this.#links.values()]
      .flatMap(({ status }) => [...(status?.prefixes ?? []), ...(status?.peerPrefixes ?? [])])
      .sort()
      .map(parsePrefix);
  }

  /** The WireGuard ports of this node's Servers and Relays, on every link. */
  infraWireGuardPorts(): number[] {
    return infraWireGuardPorts(this.#links.values(), this.#node);
  }

  /** Of every node while they are `needed`, and nothing until those have been listed. Otherwise none. */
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

  /** Rejects with a `CallError` unless it is a pod of this node. */
  async findPod(ref: PodRef): Promise<FoundPod> {
    const cached = this.#pods.get(ref);
    // With no uid to go by, the cache may still hold an earlier pod of that name.
    const { metadata } = cached && hasUid(cached, ref.uid) ? cached : await this.#fetchPod(ref);
    const identity = { namespace: ref.namespace, name: ref.name, uid: metadata.uid };
    return { identity, annotations: metadata.annotations ?? {} };
  }

  /** Whether the node's pods have been listed. */
  knowsPods(): boolean {
    return this.#pods.synced;
  }

  /** As the API last showed it. */
  knownPod(identity: PodIdentity): KnownPod | undefined {
    const pod = this.#pods.get(identity);
    if (pod?.metadata.uid !== identity.uid) return undefined;
    return { annotations: pod.metadata.annotations ?? {}, hostPorts: pod.hostPorts ?? [] };
  }

  /** A live read. Rejects with a `CallError`. */
  findClaim(ref: Ref): Promise<AeroClaim | undefined> {
    return this.#api.get(AERO_CLAIMS, ref).catch((error: unknown) => {
      throw unavailable(`cannot read AeroClaim ${keyOf(ref)}: ${messageOf(error)}`);
    });
  }

  /** A live read of those that this node holds, on every link. */
  leases(): Promise<AeroLease[]> {
    return this.#api.list(AERO_LEASES, { fieldSelector: `spec.client=${this.#node}` });
  }

  /** A live read. */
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

  /** Whether the pod's programs run, and so can take traffic or may need to send some. */
  hasStarted(identity: PodIdentity): boolean {
    const pod = this.#pods.get(identity);
    return pod?.metadata.uid === identity.uid && pod.started === true;
  }

  /** A live read of the runtime's failures, for a few of the node's pods that wait for a network. */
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

  /** Ends a pod that has lost its addresses for good. `PodRemover` says how, and when. */
  removePod(pod: PodIdentity, claim?: LostClaim): void {
    this.#remover.remove(pod, claim);
  }

  /** Writes nothing if the API has that value already. */
  async publishPrefixes(pod: PodIdentity, prefixes: string): Promise<void> {
    const metadata = this.#pods.get(pod)?.metadata;
    if (metadata?.uid !== pod.uid || metadata.annotations?.[ANNOTATIONS.prefixes] === prefixes) return;
    const patch = { metadata: { uid: pod.uid, annotations: { [ANNOTATIONS.prefixes]: prefixes } } };
    await this.#api.patch(PODS, pod, patch).catch(ignoreNotFound);
  }

  /** Writes nothing if the API has that value already. */
  async publishStatus(
    link: string,
    verdict: Verdict,
    reported: (Partial<ClientStatus> & { readonly encryption?: ClientEncryption }) | undefined,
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
      encryption: reported?.encryption,
      secretRecipient: this.#secretRecipient(client),
      conditions: Object.entries({ [READY]: ready, ...further }).map(([type, it]) =>
        nextCondition(client, type, it),
      ),
    };
    if (isStoredAs({ ...status, uplinks: client.status?.uplinks }, client.status)) return;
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
      throw unavailable(`cannot read pod ${keyOf(ref)}: ${messageOf(error)}`);
    });
    if (!pod || (ref.uid && !hasUid(pod, ref.uid))) {
      const uid = ref.uid && ` with uid ${ref.uid}`;
      throw unavailable(`the API server has no pod ${keyOf(ref)}${uid}`);
    }
    if (pod.spec?.nodeName === this.#node) return pod;
    throw refusal(`pod ${keyOf(ref)} is not scheduled to node ${this.#node}`);
  }
}
