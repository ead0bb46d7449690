import type { Logger } from "../../../process/log.ts";
import type { Enforcer } from "../../policy/enforcer.ts";
import type { DeleteNotes } from "../../protocol/delete-notes.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Kernel } from "../host/routing/kernel.ts";
import type { Memberships } from "../links/memberships.ts";
import type { StateStore } from "../state/state-store.ts";
import type { Shaping } from "./shaping.ts";

/** The parts of the agent that attaching a pod, and handing it a claim, work with. */
export interface AttachmentOptions {
  readonly kernel: Kernel;
  readonly store: StateStore;
  readonly notes: DeleteNotes;
  readonly memberships: Memberships;
  readonly cluster: Cluster;
  readonly policy: Enforcer;
  readonly shaping: Shaping;
  /** A pod has taken over its claim. */
  readonly onChange: () => void;
  readonly log: Logger;
}
