/**
 * An inquiry finds out whether a neighbor that misses probes is running, by reaching it through a Server. If it is,
 * the path is at fault and is left at once. A direct neighbor is sent a Predirect. For a Server, another Server is
 * sent an NS whose target is the silent one (server/inquiries.ts).
 */

import { MAX_RETRY, NONCE_BYTES } from "../../core/constants.ts";
import type { Millis } from "../../core/timers.ts";
import { infraAddress } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Advertisement } from "../../wire/nd/nd.ts";
import type { InfraNodeRef, InfraSet } from "../neighbor/infra-set.ts";
import type { NdProbe } from "../paths/nd-probe.ts";
import type { RoleContext } from "../role-context.ts";
import type { ClientRedirection } from "./redirection.ts";

/** Ours: every Client of a lost Server asks about it, so each does that in only one of this many rounds. */
const ROUNDS_PER_INQUIRY = 4;

export class Inquiries {
  readonly #context: RoleContext;
  readonly #servers: InfraSet;
  readonly #redirection: ClientRedirection;
  /** The last one about each Server. */
  readonly #open = new WeakMap<InfraNodeRef, { readonly nonce: Buffer; readonly askedAt: Millis }>();

  constructor(context: RoleContext, servers: InfraSet, redirection: ClientRedirection) {
    this.#context = context;
    this.#servers = servers;
    this.#redirection = redirection;
  }

  /** Whether the default Server has answered just now, and so would carry what leaves a direct path. */
  get hasServerAnswered(): boolean {
    const { table, monitor, settings, now } = this.#context;
    const server = table.defaultNeighbor && monitor.paths(table.defaultNeighbor.id);
    return server !== undefined && now - server.answeredAt < 2 * settings.probeIntervalMs;
  }

  /** Call it in each round in which the path is silent. */
  ask(id: NodeId, { prober, liveness, proven }: NdProbe): void {
    const { table, monitor } = this.#context;
    const server = this.#servers.find(id);
    if (server) {
      if (prober.silentRounds % ROUNDS_PER_INQUIRY === MAX_RETRY) this.#askAbout(server);
      return;
    }
    const isNew = prober.silentRounds <= MAX_RETRY + 1;
    if (!proven || !liveness.isSending || (liveness.isCarrying && !isNew)) return;
    this.#redirection.refresh(id);
    if (table.defaultNeighbor) monitor.announce(table.defaultNeighbor.id, "missed");
  }

  /** Call it when a Server has come up: there may have been none to ask before. */
  askAboutServers(): void {
    for (const server of this.#servers.all) if (this.#servers.isAway(server)) this.#askAbout(server);
  }

  /** Returns whether a Server's advertisement answers an inquiry. */
  hear({ target, options: { nonce, observed } }: Advertisement): boolean {
    const server = this.#servers.all.find((each) => nonce && this.#open.get(each)?.nonce.equals(nonce));
    const inquiry = server && this.#open.get(server);
    if (!inquiry || target !== infraAddress(server.id)) return false;
    if (observed?.known) this.#context.monitor.paths(server.nodeId)?.noteRunning(inquiry.askedAt);
    return true;
  }

  #askAbout(server: InfraNodeRef): void {
    const context = this.#context;
    const other = this.#servers.chosen.find(
      (it) => it !== server && context.monitor.state(it.nodeId) === "up",
    );
    if (!other || context.monitor.paths(server.nodeId)?.isCutOff) return;
    const nonce = context.environment.randomBytes(NONCE_BYTES);
    const target = infraAddress(server.id);
    this.#open.set(server, { nonce, askedAt: context.now });
    const ends = { source: context.linkLocalAddress(), destination: target, target };
    context.control.send(other.nodeId, { kind: "solicitation", ...ends, options: { nonce } });
  }
}
