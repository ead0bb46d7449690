/**
 * A LinkClient is the node's AERO Client on one link, as far as the agent uses it. It leases prefixes, and forwards
 * the packets of the pods that are attached to it. `ClientRuntime` is the real one.
 */
import type { Held } from "../../../link/protocol/client/client.ts";
import type { Attachment, StackReason } from "../../../link/protocol/forwarding/forwarding-table.ts";
import type { Holder, LeaseAnswer, Want } from "../../../link/protocol/model.ts";
import type { ClientRuntimeOptions, ClientStatus } from "../../../link/runtime/client/client.ts";
import type { IsolatedDirections } from "../../../link/runtime/client/devices.ts";
import type { RuntimeConfig } from "../../../link/runtime/role-config.ts";

export type { ClientStatus, Held, RuntimeConfig };

export interface Device {
  readonly name: string;
  readonly ifindex: number;
}

export interface LinkClient {
  readonly device: Device;
  configure(config: RuntimeConfig): void;
  request(holder: Holder, wants: readonly Want[], timeoutMs: number): Promise<LeaseAnswer>;
  attach(holderId: string, attachment: Attachment): void;
  /** While any reason is on, the pod's flows cross the host's stack: for `policy`, until the rules have judged them. */
  viaStack(holderId: string, reason: StackReason, on: boolean): void;
  /** In these directions, passes none of the pod's packets that the policy table has not seen. */
  isolate(holderId: string, directions: IsolatedDirections): void;
  /** Gives all that the pod sends this DSCP. */
  setTrafficClass(holderId: string, dscp: number): void;
  release(holderId: string): void;
  status(): ClientStatus;
  whyNotReady(): string | undefined;
  /** The kernel goes on forwarding. */
  stop(): Promise<void>;
  /** The node leaves the link. */
  remove(): Promise<void>;
}

export type StartRuntime = (options: {
  readonly link: string;
  readonly port: number;
  readonly config: RuntimeConfig;
  readonly held: readonly Held[];
  readonly onLost: (holderId: string, message: string) => void;
  readonly admits: ClientRuntimeOptions["admits"];
}) => Promise<LinkClient>;
