import type { Logger } from "pino";
import type { Registry } from "prom-client";
import type { PolicySource } from "../policy/source/source.ts";
import type { Cluster } from "./cluster/cluster.ts";
import type { Kernel } from "./host/routing/kernel.ts";
import type { PluginConfig } from "./install/conflist.ts";
import type { Memberships } from "./links/memberships.ts";
import type { StateStore } from "./state/state-store.ts";

/** The context holds what all parts of the agent work with: the node's kernel, its state, its links and the API. */
export interface AgentContext {
  readonly node: string;
  readonly stateDir: string;
  /** False beside another pod network. */
  readonly primary: boolean;
  /** Unset: NetworkPolicies are not enforced, and what an earlier agent enforced is undone. */
  readonly policies?: PolicySource;
  readonly kernel: Kernel;
  readonly store: StateStore;
  readonly memberships: Memberships;
  readonly cluster: Cluster;
  /** False while the state store may lack a running pod, whose rules must then stay. */
  readonly knowsEveryPod: () => boolean;
  /** The plugins of the node's CNI configuration. */
  readonly chain: () => readonly PluginConfig[];
  /** Says that the node's links or allocations have changed, so that its routes and rules follow. */
  readonly onChange: () => void;
  /** Whether some seconds have passed with no such change, and none in the API or the CNI files. */
  readonly isCalm: () => boolean;
  readonly registry: Registry;
  readonly log: Logger;
}
