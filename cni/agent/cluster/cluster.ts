/** The Cluster interface is all that the agent reads from the Kubernetes API and writes to it. Tests fake it. */
import type { AeroClaim, AeroLease, Event } from "../../../api/kinds.ts";
import type { Ref } from "../../../api/object.ts";
import type { Verdict } from "../../../kube/resources/conditions.ts";
import type { PodIdentity } from "../../../link/protocol/model.ts";
import type { Address, Prefix } from "../../../link/wire/ip/address.ts";
import type { PodRef } from "../../generated/messages.js";
import type { HostPort } from "../host/tables/host-ports.ts";
import type { ClientStatus } from "../links/client-runtime.ts";
import type { Annotations } from "./annotations.ts";
import type { FlowExchange } from "./flow-exchange.ts";
import type { LinkSpec } from "./link-spec.ts";
import type { LostClaim } from "./pod-remover.ts";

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
  /** These two write nothing if the API has that value already. */
  publishPrefixes(pod: PodIdentity, prefixes: string): Promise<void>;
  publishStatus(
    link: string,
    verdict: Verdict,
    status: ClientStatus | undefined,
    further?: Readonly<Record<string, Verdict>>,
  ): Promise<void>;
}
