/**
 * In OMNI, the Hub is the Server that delegates a Client's prefixes, and need not be the first-hop Server that
 * the Client talks to (draft-templin-6man-omni-47 §15 and §18). Our Server is its Clients' Hub itself while it
 * can read the lease database. When it cannot, as at a site that has lost the API server, `Hubs` passes their
 * requests on to a Server that can.
 */

import type { Millis } from "../../core/timers.ts";
import { infraAddress } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { DhcpMessage } from "../../wire/dhcp/dhcpv6.ts";
import { unsolicitedFrom } from "../../wire/nd/nd.ts";
import { answerOf, holderOf } from "../lease-messages.ts";
import type { Holder, LeaseAnswer } from "../model.ts";
import { type ListedInfraNode, listInfraNodes } from "../neighbor/infra-set.ts";
import type { Origin } from "../neighbor/origin.ts";
import type { RoleContext } from "../role-context.ts";

// Ours, but for the number of RAs, which is MAX_FINAL_RTR_ADVERTISEMENTS of RFC 4861 §10.
const FAILURE_DELAYS_MS = [0, 100, 200];
/** After the database has failed, it is not waited for again until this has passed. */
const SKIP_DATABASE_MS = 10_000;
const ANSWER_TIMEOUT_MS = 30_000;
/** Longer than the time between a Client's renewals. */
const IDLE_MS = 600_000;

type Done = (answer: LeaseAnswer, hub?: number) => void;

interface Hub extends ListedInfraNode {
  readonly release: () => void;
  /** The Clients for which it has answered. There are no more than this Server has Clients. */
  readonly clients: Set<NodeId>;
  usedAt: Millis;
}

interface Question {
  readonly hub: Hub;
  readonly client: NodeId;
  readonly message: DhcpMessage;
  readonly askedAt: Millis;
  readonly done: Done;
}

export class Hubs {
  readonly #context: RoleContext;
  readonly #ownId: number;
  readonly #hubs = new Map<NodeId, Hub>();
  /** By holder. Each stands for one of the Server's open questions, which are bounded. */
  readonly #questions = new Map<string, Question>();
  #failedAt = -Infinity;
  /** How many times a Hub has had no verdict either, which moves the next question to another. */
  #deferrals = 0;

  constructor(context: RoleContext, ownId: number) {
    this.#context = context;
    this.#ownId = ownId;
  }

  /** Whether questions go to a Hub without a try at the database. */
  get skipsDatabase(): boolean {
    return this.#context.now - this.#failedAt < SKIP_DATABASE_MS;
  }

  noteDatabase({ kind }: LeaseAnswer): void {
    this.#failedAt = kind === "unavailable" ? this.#context.now : -Infinity;
  }

  probes(id: NodeId): boolean {
    return this.#hubs.has(id);
  }

  /** Returns false, and never calls `done`, if there is no Hub to ask. */
  ask({ sender: nodeId, proven, peer: from }: Origin, request: DhcpMessage, done: Done): boolean {
    const holder = holderOf(request);
    const hub = holder && !this.#questions.has(holder.id) ? this.#choose() : undefined;
    if (!holder || !hub) return false;
    const addressed = { destination: infraAddress(hub.id), serverId: undefined };
    const message = { ...request, ...addressed, proxiedFor: { nodeId, proven, from } };
    hub.usedAt = this.#context.now;
    this.#questions.set(holder.id, { hub, client: nodeId, message, askedAt: hub.usedAt, done });
    this.repeat(holder);
    return true;
  }

  /** Sends the holder's question again. The Client's repeats drive this, and so make up for loss on either hop. */
  repeat({ id }: Holder): void {
    const question = this.#questions.get(id);
    if (question) this.#context.control.send(question.hub.nodeId, question.message);
  }

  /** Returns false if it answers nothing that we have asked. */
  hear(origin: Origin, reply: DhcpMessage): boolean {
    const id = holderOf(reply)?.id ?? "";
    const question = this.#questions.get(id);
    if (!question || question.hub.nodeId !== origin.neighbor?.id) return false;
    if (question.message.transaction !== reply.transaction) return false;
    const answer = answerOf(reply);
    this.#questions.delete(id);
    if (answer.kind === "unavailable") this.#deferrals++;
    else question.hub.clients.add(question.client);
    question.done(answer, question.hub.id);
    return true;
  }

  /** Call it every second, and when a path has changed. */
  review(): void {
    const { now } = this.#context;
    const isDown = ({ nodeId }: Hub): boolean => this.#context.monitor.isSilent(nodeId);
    for (const [id, { hub, askedAt, done }] of this.#questions) {
      if (!isDown(hub) && now - askedAt < ANSWER_TIMEOUT_MS) continue;
      this.#questions.delete(id);
      done({
        kind: "unavailable",
        message: "the Server cannot read the leases, and no other Server answers it",
      });
    }
    for (const hub of this.#hubs.values()) {
      if (isDown(hub)) this.#announceFailure(hub);
      if (now - hub.usedAt < IDLE_MS) continue;
      this.#hubs.delete(hub.nodeId);
      hub.release();
    }
  }

  #announceFailure({ id: failedHub, clients }: Hub): void {
    const message = unsolicitedFrom(infraAddress(failedHub), { failedHub });
    for (const client of clients) {
      for (const delayMs of FAILURE_DELAYS_MS)
        this.#context.after(
          delayMs,
          () => this.#context.table.neighbor(client) && this.#context.control.send(client, message),
        );
    }
    clients.clear();
  }

  #choose(): Hub | undefined {
    const { table, settings, now } = this.#context;
    const others = listInfraNodes(settings.identity, "server", settings.servers).filter(
      ({ id, nodeId }) => id !== this.#ownId && !this.#context.monitor.isSilent(nodeId),
    );
    const server = others[(this.#ownId + this.#deferrals) % others.length];
    if (!server) return undefined;
    const { nodeId } = server;
    const hub = this.#hubs.get(nodeId) ?? {
      ...server,
      release: table.retain(nodeId),
      clients: new Set(),
      usedAt: now,
    };
    this.#hubs.set(nodeId, hub);
    this.#context.monitor.fix(nodeId, server.endpoints);
    this.#context.monitor.watch(nodeId, infraAddress(server.id));
    return hub;
  }
}
