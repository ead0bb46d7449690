/** A link's keys, mode of authentication and revocations. They are written with the rest of its status. */
import { isDeepStrictEqual } from "node:util";
import type { AeroLink } from "../../api/kinds.ts";
import { MAX_REVOKED } from "../../api/limits.ts";
import { isTerminating } from "../../api/object.ts";
import type { Verdict } from "../../kube/resources/conditions.ts";
import { hasFinished } from "../../kube/resources/pods.ts";
import { enrolmentOf } from "../../kube/settings/trust.ts";
import { PublicKey } from "../../link/trust/keys.ts";
import { affects, type Context, type Queue } from "../reconcile/controller.ts";
import type { RoleState } from "./plan/link-health.ts";
import { keyStateOf, type LinkRecord } from "./plan/link-record.ts";
import { judgeMode, type KeyState, planMode } from "./plan/trust.ts";
import { TEMPLATE_ANNOTATION } from "./plan/workloads.ts";

/** For a change of mode, or a new Client's key, to reach every station. */
const MODE_SETTLE_MS = 5_000;

type TrustStatus = KeyState & Pick<NonNullable<AeroLink["status"]>, "authentication" | "revoked">;

export class LinkTrustKeeper {
  readonly #context: Context;
  readonly #queue: Queue;
  /** Kept in memory, so that no clock is trusted. A new leader waits again. */
  readonly #seen = new Map<string, { readonly state: unknown; readonly at: number }>();

  constructor(context: Context, queue: Queue) {
    this.#context = context;
    this.#queue = queue;
    const { cluster } = context;
    cluster.linkKeys.onChange(() => {
      for (const { metadata } of cluster.links.values()) queue.add(metadata.name);
    });
    cluster.clients.onChange((change) => {
      if (affects(change, (client) => [client.spec.publicKey, isTerminating(client)]))
        queue.add(change.object.spec.link);
    });
  }

  /** Whether the link's published keys have stood long enough for the next step of a rotation. */
  hasOverlapped(link: AeroLink): boolean {
    const state = keyStateOf(link.status);
    return this.#hasStood(link, "keys", state, state.keyRotation ? link.spec.keys.overlapSeconds * 1000 : 0);
  }

  plan(
    link: AeroLink,
    record: LinkRecord,
    roles: readonly RoleState[],
  ): { status: TrustStatus; verdict: Verdict } {
    const { spec, status } = link;
    const changing = status?.authentication !== spec.authentication;
    const unready = changing ? this.#unready(link, roles) : [];
    const phase = [status?.authentication, spec.authentication, unready.length > 0];
    const input = {
      link,
      unready,
      settled: this.#hasStood(link, "mode", phase, changing ? MODE_SETTLE_MS : 0),
    };
    const authentication = planMode(input);
    return {
      status: { ...keyStateOf(record), authentication, revoked: this.#revoked(link) },
      verdict: judgeMode(input, authentication),
    };
  }

  forget(name: string): void {
    for (const topic of ["mode", "keys"]) this.#seen.delete(`${name}/${topic}`);
  }

  /** A node with no lease has nothing to lose, and may have no agent at all. */
  #unready({ metadata: { name } }: AeroLink, roles: readonly RoleState[]): string[] {
    const { clients, leasesByLink } = this.#context.cluster;
    const holders = new Set(leasesByLink.get(name).map(({ spec }) => spec.client));
    const agents = [...clients.values()].flatMap(({ spec: { link, node, publicKey } }) =>
      link === name && node && holders.has(node) && !PublicKey.tryParse(publicKey)
        ? `the agent on ${node}`
        : [],
    );
    const members = roles.flatMap(({ pods, templateDigest }) =>
      pods
        .filter(
          (pod) => !hasFinished(pod) && pod.metadata.annotations?.[TEMPLATE_ANNOTATION] !== templateDigest,
        )
        .map(({ metadata }) => `pod ${metadata.name}`),
    );
    return [...agents, ...members].sort();
  }

  #revoked({ metadata, status }: AeroLink): string[] | undefined {
    const deleted = this.#context.cluster.clients
      .values()
      .filter((client) => client.spec.link === metadata.name && isTerminating(client))
      .map(enrolmentOf);
    const revoked = [...new Set([...(status?.revoked ?? []), ...deleted])].slice(-MAX_REVOKED);
    return revoked.length > 0 ? revoked : undefined;
  }

  /** Whether a state has lasted that long. If not, the link is looked at again when it will have. */
  #hasStood({ metadata }: AeroLink, topic: string, state: unknown, ms: number): boolean {
    const key = `${metadata.name}/${topic}`;
    const now = performance.now();
    const last = this.#seen.get(key);
    const at = last && isDeepStrictEqual(last.state, state) ? last.at : now;
    this.#seen.set(key, { state, at });
    if (now >= at + ms) return true;
    this.#queue.addAfter(metadata.name, at + ms - now);
    return false;
  }
}
