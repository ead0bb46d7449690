/** What the agent needs of a link's Client. `ClientStation` is the real one. */
import type { Delegation, Holder, LeaseAnswer, LinkSettings, Want } from "../../link/roles/model.ts";
import type { Address, Endpoint } from "../../link/wire/address.ts";

export interface StationConfig {
  readonly settings: LinkSettings;
  /** This node's, on the underlay, best first. */
  readonly addresses: readonly Address[];
  readonly fastPath: boolean;
  /** Set if the link carries traffic of the outside. `gateway` is this node's Relay, where that enters and leaves. */
  readonly outside?: { readonly gateway?: Endpoint };
}

export type Attachment =
  { readonly kind: "pod"; readonly ifindex: number; readonly mac: Buffer } | { readonly kind: "host" };

export interface Held {
  readonly holder: Holder;
  readonly delegations: readonly Delegation[];
  readonly attachment: Attachment;
}

export interface StationStatus {
  readonly servers: { id: number; address: string; state: "up" | "down" | "probing" }[];
  readonly dataPath: { mode: "kernel" | "partial" | "userspace"; detail?: string };
}

export interface Device {
  readonly name: string;
  readonly ifindex: number;
}

export interface Station {
  readonly device: Device;
  configure(config: StationConfig): void;
  request(holder: Holder, wants: readonly Want[], timeoutMs: number): Promise<LeaseAnswer>;
  attach(holderId: string, attachment: Attachment): void;
  /** While any reason is on, all of the pod's packets cross the host's stack. */
  viaStack(holderId: string, reason: "policy" | "shaping" | "subnet", on: boolean): void;
  release(holderId: string): void;
  status(): StationStatus;
  whyNotReady(): string | undefined;
  /** The kernel goes on forwarding. */
  stop(): Promise<void>;
  /** The node leaves the link. */
  remove(): Promise<void>;
}

export type StartStation = (options: {
  readonly link: string;
  readonly port: number;
  readonly config: StationConfig;
  readonly held: readonly Held[];
  readonly onLost: (holderId: string, message: string) => void;
}) => Promise<Station>;
