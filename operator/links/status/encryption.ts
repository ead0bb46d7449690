/**
 * This file switches a link's encryption on and off, one stage at a time, so that each role has the new paths
 * before any role leaves the old ones. A stage ends when every node reports it done, or at its deadline: neither a
 * node that is down nor a blocked port can keep a link in the clear. Only a change of the spec leads back.
 */
import type { EncryptionStage, LinkEncryption } from "../../../api/fields/encryption.ts";
import type { AeroClient, AeroLink } from "../../../api/kinds.ts";
import { timestamp, unmet, type Verdict } from "../../../kube/resources/conditions.ts";
import { encryptionMode, encryptionStage, isSwitching } from "../../../kube/settings/encryption.ts";

export interface EncryptionInputs {
  /** What keeps the Servers and Relays from being ready with their present template. */
  readonly rolloutFaults: readonly string[];
  /** Of Servers or of Relays, whichever are more. */
  readonly replicas: number;
  readonly nodes: readonly { readonly client: AeroClient; readonly isAgentReady: boolean }[];
  /** The link has become one that was encrypted when its backup was taken, so no stage may carry it in the clear. */
  readonly wasEncrypted?: boolean;
  readonly now: Date;
}

export interface EncryptionPlan {
  readonly status: LinkEncryption;
  /** Unset for a plain link. */
  readonly verdict?: Verdict;
  /** The time until the stage's deadline. */
  readonly wakeInMs?: number;
}

/** Ours. A stage leaves time for hosts, which ask for their settings every 10 s. */
const DEADLINE_MS = { stage: 30_000, rollout: 120_000, perReplica: 30_000 } as const;
const MAX_NAMED = 3;

/** For each value of `spec.encryption`, the stage that follows each other. */
const NEXT: Readonly<Record<AeroLink["spec"]["encryption"], Record<EncryptionStage, EncryptionStage>>> = {
  wireguard: {
    Off: "Preparing",
    Preparing: "Accepting",
    Accepting: "Preferring",
    Preferring: "Enforcing",
    Enforcing: "On",
    On: "On",
  },
  none: {
    On: "Preferring",
    Enforcing: "Preferring",
    Preferring: "Accepting",
    Accepting: "Off",
    Preparing: "Off",
    Off: "Off",
  },
};

const MEANINGS: Readonly<Record<EncryptionStage, string>> = {
  Off: "Traffic is in the clear",
  Preparing: "Traffic is in the clear while the Servers and Relays are replaced",
  Accepting: "Traffic is in the clear, and WireGuard is accepted too",
  Preferring: "Traffic goes by WireGuard where that works, and plain packets are accepted too",
  Enforcing: "Plain packets are refused, but a node that has yet to confirm it may still send them",
  On: "Every node sends and accepts only WireGuard",
};

export function planEncryption(link: AeroLink, inputs: EncryptionInputs): EncryptionPlan {
  const { encryption } = link.spec;
  const stage = encryptionStage(link);
  const skipsAhead =
    inputs.wasEncrypted && encryption === "wireguard" && encryptionMode(link) !== "wireguard";
  const next = skipsAhead ? "Enforcing" : NEXT[encryption][stage];
  const isAbandoned = encryption === "none" && (stage === "Preparing" || stage === "Enforcing");
  const needsNoWait = skipsAhead || isAbandoned || !isSwitching(stage);
  const awaited = needsNoWait ? [] : awaitedIn(stage, inputs);
  const since = link.status?.encryption?.since ?? timestamp(inputs.now);
  const leftMs = Date.parse(since) + deadlineOf(stage, inputs) - inputs.now.getTime();
  if (awaited.length === 0 || leftMs <= 0) {
    const status = isSwitching(next) ? { stage: next, since: timestamp(inputs.now) } : { stage: next };
    return { status, verdict: next === "Off" ? undefined : judge(next, []) };
  }
  return {
    status: { stage, since },
    verdict: judge(stage, awaited),
    wakeInMs: Number.isFinite(leftMs) ? leftMs : undefined,
  };
}

/** Enforcing has none: a node that has not confirmed it may be sending in the clear, however long it has been silent. */
function deadlineOf(stage: EncryptionStage, { replicas }: EncryptionInputs): number {
  if (stage === "Enforcing") return Infinity;
  return stage === "Preparing" ? DEADLINE_MS.rollout + replicas * DEADLINE_MS.perReplica : DEADLINE_MS.stage;
}

function awaitedIn(stage: EncryptionStage, { rolloutFaults, nodes }: EncryptionInputs): readonly string[] {
  if (stage === "Preparing") return rolloutFaults;
  return nodes
    .flatMap(({ client: { spec, status }, isAgentReady }) => {
      const report = status?.encryption;
      // An agent of release 0.1.0 reports no stage, and follows the spec. One that has never run has sent nothing.
      if (!report && (isAgentReady || !status?.conditions)) return [];
      const pending = report?.stage === stage ? report.pending : "its agent has not reported this stage";
      return pending ? `Node ${spec.node}: ${pending}` : [];
    })
    .sort();
}

function judge(stage: EncryptionStage, awaited: readonly string[]): Verdict {
  if (stage === "On") return { ok: true, reason: "Encrypted", message: MEANINGS.On };
  const more =
    awaited.length > MAX_NAMED ? [`And ${awaited.length - MAX_NAMED} more: see their AeroClients`] : [];
  return unmet(stage, [MEANINGS[stage], ...awaited.slice(0, MAX_NAMED), ...more].join(". "));
}
