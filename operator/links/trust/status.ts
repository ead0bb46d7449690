/**
 * A TrustPlanner computes the keys, authentication mode and revocations in a link's status, and times each step
 * of a change.
 */
import { isDeepStrictEqual } from "node:util";
import type { AeroLink } from "../../../api/kinds.ts";
import { MAX_REVOKED } from "../../../api/limits.ts";
import { isTerminating } from "../../../api/object.ts";
import type { Verdict } from "../../../kube/resources/conditions.ts";
import { enrolmentOf } from "../../../kube/settings/trust.ts";
import type { Controller } from "../../../process/controller.ts";
import { affects, type Context, wakeEach } from "../../reconcile/context.ts";
import { keyStateOf, type LinkRecord } from "./record.ts";
import { judgeMode, type KeyState, planMode } from "./transitions.ts";

/** How long a change of mode is given to reach every Client, Server and Relay. */
const MODE_SETTLE_MS = 5_000;

type TrustStatus = KeyState & Pick<NonNullable<AeroLink["status"]>, "authentication" | "revoked">;

export class TrustPlanner {
  readonly #context: Context;
  readonly #controller: Controller;
  /** Kept in memory, so that no clock is trusted. A new leader waits again. */
  readonly #seen = new Map<string, { readonly state: unknown; readonly at: number }>();

  constructor(context: Context, controller: Controller) {
    this.#context = context;
    this.#controller = controller;
    const { cluster } = context;
    cluster.linkKeys.onChange(() => wakeEach(controller, cluster.links));
    cluster.clients.onChange((change) => {
      if (affects(change, isTerminating)) controller.wake(change.object.spec.link);
    });
  }

  /** Whether the link's published keys have stood long enough for the next step of a rotation. */
  hasOverlapped(link: AeroLink): boolean {
    const state = keyStateOf(link.status);
    return this.#hasStood(link, "keys", state, state.keyRotation ? link.spec.keys.overlapSeconds * 1000 : 0);
  }

  plan(link: AeroLink, record: LinkRecord): { status: TrustStatus; verdict: Verdict } {
    const [present, wanted] = [link.status?.authentication, link.spec.authentication];
    const settled = this.#hasStood(link, "mode", [present, wanted], present === wanted ? 0 : MODE_SETTLE_MS);
    const authentication = planMode(present, wanted, settled);
    return {
      status: { ...keyStateOf(record), authentication, revoked: this.#revoked(link) },
      verdict: judgeMode(authentication, wanted),
    };
  }

  forget(name: string): void {
    for (const topic of ["mode", "keys"]) this.#seen.delete(`${name}/${topic}`);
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
    this.#controller.wakeAfter(metadata.name, at + ms - now);
    return false;
  }
}
