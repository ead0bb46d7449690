/**
 * `ClientRoutes` opens the direct path for all of two pods' prefixes in one exchange, with Route Information
 * options (draft-templin-6man-rio-redirect-08 §4). A Predirect and its Redirect each list all of one pod's
 * prefixes, and the Servers vouch for the lists. The Redirect's list is only a hint, so the sender asks the
 * neighbor itself in an NS. The NA then confirms the prefixes.
 */

import { FORWARD_TIME_MS, NONCE_BYTES } from "../../core/constants.ts";
import { aeroAddress } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Prefix, samePrefix } from "../../wire/ip/address.ts";
import type { Advertisement, Solicitation } from "../../wire/nd/nd.ts";
import { MAX_ROUTES, type NdOptions } from "../../wire/nd/nd-options.ts";
import type { RouteInformation } from "../../wire/nd/route-information.ts";
import type { NeighborCache, RemotePrefix } from "../neighbor/neighbor-cache.ts";
import type { Origin } from "../neighbor/origin.ts";
import type { RoleContext } from "../role-context.ts";
import type { ClientLeases } from "./leases.ts";

/** Ours. A question that is lost costs only the usual exchange for each further prefix. */
const QUESTION_LIFETIME_MS = 3_000;

interface Question {
  readonly own: readonly Prefix[];
  readonly remote: RemotePrefix;
  readonly hints: readonly RouteInformation[];
  isSent: boolean;
}

export class ClientRoutes {
  readonly #context: RoleContext;
  readonly #neighbors: NeighborCache;
  readonly #leases: ClientLeases;
  /** By nonce. Bounded by the rate of Predirects and their lifetime. */
  readonly #questions = new Map<string, Question>();

  constructor(context: RoleContext, neighbors: NeighborCache, leases: ClientLeases) {
    this.#context = context;
    this.#neighbors = neighbors;
    this.#leases = leases;
  }

  /**
   * Lists the holder's prefixes, `own` first, for a Predirect or Redirect. Returns nothing if the link has
   * route information off.
   */
  list(own: Prefix): RouteInformation[] | undefined {
    if (!this.#context.settings.neighborDiscovery?.routeInformation) return undefined;
    const others = this.#leases.prefixesBeside(own).filter((prefix) => !samePrefix(prefix, own));
    return [own, ...others].slice(0, MAX_ROUTES).map((prefix) => ({ prefix, lifetimeSeconds: 0 }));
  }

  /**
   * Accepts data from every prefix that a Predirect lists. Returns the list for the Redirect, which tells the
   * sender so.
   */
  accept(remote: RemotePrefix, { routes }: NdOptions, own: Prefix): RouteInformation[] | undefined {
    const list = routes && this.list(own);
    return list && routes?.every((route) => this.#neighbors.learn(about(remote, route), "accept"))
      ? list
      : undefined;
  }

  /** A Redirect has answered a Predirect from this prefix. */
  follow(remote: RemotePrefix, { routes: hints }: NdOptions, source: Prefix): void {
    const own = this.list(source)?.map(({ prefix }) => prefix);
    if (!hints || !own || hints.length + own.length <= 2) return;
    const nonce = this.#context.environment.randomBytes(NONCE_BYTES).toString("hex");
    this.#questions.set(nonce, { own, remote, hints, isSent: false });
    this.#context.after(QUESTION_LIFETIME_MS, () => this.#questions.delete(nonce));
    this.ask(remote.nodeId);
  }

  /** Call it when the neighbor's paths have changed. */
  ask(id: NodeId): void {
    for (const [nonce, question] of this.#context.monitor.state(id) === "up" ? this.#questions : []) {
      const { own, remote, hints } = question;
      if (question.isSent || remote.nodeId !== id) continue;
      question.isSent = true;
      const target = aeroAddress(remote.prefix.address);
      const source = aeroAddress(own[0]?.address ?? 0n);
      const routes = hints.map(({ prefix }) => ({ prefix, lifetimeSeconds: 0, solicited: true }));
      this.#context.control.send(id, {
        kind: "solicitation",
        source,
        destination: target,
        target,
        options: { nonce: Buffer.from(nonce, "hex"), routes },
      });
    }
  }

  /** Returns the options for the NA that answers a question: those of the prefixes asked about that are here. */
  assert({ options }: Solicitation): NdOptions {
    const here = options.routes?.filter(
      ({ prefix, solicited }) => solicited && this.#context.table.route(prefix)?.kind === "local",
    );
    return { routes: here?.map(({ prefix }) => ({ prefix, lifetimeSeconds: FORWARD_TIME_MS / 1000 })) };
  }

  /** Returns whether it answers one of these questions. */
  hear({ neighbor }: Origin, { options }: Advertisement): boolean {
    const nonce = options.nonce?.toString("hex") ?? "";
    const question = this.#questions.get(nonce);
    if (!question || question.remote.nodeId !== neighbor?.id) return false;
    this.#questions.delete(nonce);
    const asserted =
      options.routes?.filter(({ solicited, lifetimeSeconds }) => !solicited && lifetimeSeconds > 0) ?? [];
    for (const hint of question.hints) {
      if (asserted.some(({ prefix }) => samePrefix(prefix, hint.prefix)))
        this.#neighbors.learn(about(question.remote, hint), "forward");
    }
    for (const source of question.own) {
      if (this.#context.table.route(source)?.kind === "local")
        this.#neighbors.grant({ source, neighbor: neighbor.id });
    }
    return true;
  }
}

function about(remote: RemotePrefix, { prefix, generation = 0 }: RouteInformation): RemotePrefix {
  return { ...remote, prefix, generation, subject: prefix.address };
}
