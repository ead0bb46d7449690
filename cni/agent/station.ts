/** What the agent needs of a link's Client. `ClientStation` is the real one. */
import type { Held } from "../../link/roles/client/client.ts";
import type { Attachment, StackReason } from "../../link/roles/forwarding-table.ts";
import type { Holder, LeaseAnswer, Want } from "../../link/roles/model.ts";
import type { IsolatedDirections } from "../../link/runtime/client-devices.ts";
import type {
  ClientStationOptions,
  ClientStatus as StationStatus,
} from "../../link/runtime/client-station.ts";
import type { StationConfig } from "../../link/runtime/station.ts";

export type { Held, StationConfig, StationStatus };

export interface Device {
  readonly name: string;
  readonly ifindex: number;
}

export interface Station {
  readonly device: Device;
  configure(config: StationConfig): void;
  request(holder: Holder, wants: readonly Want[], timeoutMs: number): Promise<LeaseAnswer>;
  attach(holderId: string, attachment: Attachment): void;
  /** While any reason is on, the pod's flows cross the host's stack: for `policy`, until the rules have judged them. */
  viaStack(holderId: string, reason: StackReason, on: boolean): void;
  /** In these directions, passes none of the pod's packets that the policy table has not seen. */
  isolate(holderId: string, directions: IsolatedDirections): void;
  /** Gives all that the pod sends this DSCP. */
  setTrafficClass(holderId: string, dscp: number): void;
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
  readonly admits: ClientStationOptions["admits"];
}) => Promise<Station>;
