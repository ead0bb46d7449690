/**
 * `Exchanges` runs a Client's DHCPv6 transactions. It sends each message, repeats it with back-off, and
 * matches the Reply (RFC 3315 §14). A Server may defer, which means that it has no verdict because it cannot
 * reach the lease database.
 */

import type { Via } from "../../core/datagram.ts";
import type { Millis, Timer } from "../../core/timers.ts";
import { infraAddress, PREFIX_SOLICITATION_ADDRESS } from "../../wire/aero/aero-address.ts";
import { ALL_DHCP_SERVERS, type DhcpMessage } from "../../wire/dhcp/dhcpv6.ts";
import { DHCP_OPTION_TYPE } from "../../wire/dhcp/dhcpv6-nd.ts";
import { answerOf, holderDuid, serverDuid, TRANSACTION_IDS } from "../lease-messages.ts";
import type { Holder, LeaseAnswer } from "../model.ts";
import type { InfraNodeRef } from "../neighbor/infra-set.ts";
import { choosePath } from "../neighbor/neighbor.ts";
import type { RoleContext } from "../role-context.ts";

/** Ours: a pod, or its traffic, waits for the answer, so both are shorter than those of RFC 3315 §5.5. */
const URGENT_RETRY_MS = { first: 250, longest: 4_000 } as const;
/** RFC 8415 §7.6: REN_TIMEOUT and REN_MAX_RT. Quick repeats of every lease's Renew would keep a busy Server from catching up. */
const ROUTINE_RETRY_MS = { first: 10_000, longest: 600_000 } as const;
/**
 * Ours: the longest that the underlay is taken to delay a datagram. A holder's Releases and its other
 * messages are sent this far apart, so that a late copy of one cannot undo the other.
 */
const QUIET_MS = 500;

export interface ExchangePlan extends Pick<DhcpMessage, "type" | "associations" | "aero"> {
  readonly holder: Holder;
  /** Picks the Server to ask, given how many times one has deferred. With none, the message waits. */
  server(deferrals: number): InfraNodeRef | undefined;
  /** The Server that the message names, if that may be another than the one it is sent to. */
  readonly addressee?: InfraNodeRef;
  /** Unset: the best path to the Server. */
  readonly via?: Via;
  /** Unset: until it is answered or cancelled. */
  readonly timeoutMs?: number;
  /** No pod or traffic waits for the answer, so the message is repeated slowly. */
  readonly isRoutine?: boolean;
  /** A Server has answered, but with no verdict. */
  deferred?(): void;
  /** Called once: with a verdict and its Server, or at the time-out with the last reason for having none. */
  done(answer: LeaseAnswer, server?: InfraNodeRef): void;
}

interface Running {
  readonly plan: ExchangePlan;
  readonly transaction: number;
  readonly startedAt: Millis;
  readonly deadline: Timer | undefined;
  retry?: Timer;
  retryMs: number;
  asked?: InfraNodeRef;
  deferrals: number;
  lastReason: string;
}

/** What a holder has sent within the last `QUIET_MS`. */
interface InFlight {
  readonly releasing: boolean;
  readonly until: Millis;
  readonly timer: Timer;
}

export class Exchanges {
  readonly #context: RoleContext;
  readonly #clientName: string;
  readonly #running = new Map<number, Running>();
  readonly #inFlight = new Map<string, InFlight>();
  /** Transaction IDs count up from a random start, so that a Server can tell a late handover from a new one. */
  #lastTransaction: number;

  constructor(context: RoleContext, clientName: string) {
    this.#context = context;
    this.#clientName = clientName;
    this.#lastTransaction = context.randomWord() % TRANSACTION_IDS;
  }

  begin(plan: ExchangePlan): Timer {
    const context = this.#context;
    do this.#lastTransaction = (this.#lastTransaction + 1) % TRANSACTION_IDS;
    while (this.#running.has(this.#lastTransaction));
    const transaction = this.#lastTransaction;
    const giveUp = (): void => this.#finish(exchange, { kind: "unavailable", message: exchange.lastReason });
    const exchange: Running = {
      plan,
      transaction,
      startedAt: context.now,
      deadline: plan.timeoutMs === undefined ? undefined : context.after(plan.timeoutMs, giveUp),
      retryMs: retriesOf(plan).first,
      deferrals: 0,
      lastReason: "no Server of the link answered",
    };
    this.#running.set(transaction, exchange);
    this.#send(exchange);
    return { cancel: () => this.#end(exchange) };
  }

  /** Sends at once each message whose Server has changed. */
  redirect(): void {
    for (const exchange of this.#running.values()) {
      if (exchange.plan.server(exchange.deferrals) === exchange.asked) continue;
      exchange.retryMs = retriesOf(exchange.plan).first;
      this.#send(exchange);
    }
  }

  expects(reply: DhcpMessage): boolean {
    return this.#match(reply) !== undefined;
  }

  receive(server: InfraNodeRef, reply: DhcpMessage): void {
    const exchange = this.#match(reply);
    if (!exchange) return;
    const answer = answerOf(reply);
    if (answer.kind === "unavailable") {
      exchange.deferrals++;
      exchange.lastReason = answer.message;
      exchange.plan.deferred?.();
    } else {
      this.#finish(exchange, answer, server);
    }
  }

  #match({ transaction, clientId }: DhcpMessage): Running | undefined {
    const exchange = this.#running.get(transaction);
    return exchange && clientId.equals(holderDuid(exchange.plan.holder)) ? exchange : undefined;
  }

  #send(exchange: Running): void {
    const context = this.#context;
    const { plan, transaction } = exchange;
    const server = plan.server(exchange.deferrals);
    exchange.retry?.cancel();
    exchange.asked = server;
    if (!server) return;

    const { type, associations, holder, addressee = server } = plan;
    const earlier = this.#inFlight.get(holder.id);
    if (earlier && earlier.releasing !== (type === "release")) {
      exchange.retry = context.timers.at(earlier.until, () => this.#send(exchange));
      return;
    }
    this.#noteInFlight(holder, type === "release");
    const neighbor = context.table.neighbor(server.nodeId);
    const via = plan.via ?? (neighbor && choosePath(neighbor));
    // ALREQ is about the link that carries it (§3.15.2).
    const [registration] = type === "release" ? [] : context.ownLinks(via);
    const { dhcp, dhcpOptionType = DHCP_OPTION_TYPE } = context.settings.neighborDiscovery ?? {};
    const message: DhcpMessage = {
      kind: "dhcp",
      source: PREFIX_SOLICITATION_ADDRESS,
      destination: addressee === server ? ALL_DHCP_SERVERS : infraAddress(addressee.id),
      type,
      transaction,
      clientId: holderDuid(holder),
      serverId: type === "renew" || type === "release" ? serverDuid(addressee.id) : undefined,
      elapsed: Math.floor((context.now - exchange.startedAt) / 10),
      ...(dhcp && { optionType: dhcpOptionType }),
      associations,
      aero: { ...plan.aero, registration, client: this.#clientName, pod: holder.pod, claim: holder.claim },
    };
    this.#context.control.send(server.nodeId, message, { via });
    const jitter = 0.9 + (0.2 * context.randomWord()) / 2 ** 32;
    exchange.retry = context.after(exchange.retryMs * jitter, () => this.#send(exchange));
    exchange.retryMs = Math.min(2 * exchange.retryMs, retriesOf(plan).longest);
  }

  #noteInFlight({ id }: Holder, releasing: boolean): void {
    const until = this.#context.now + QUIET_MS;
    this.#inFlight.get(id)?.timer.cancel();
    const timer = this.#context.timers.at(until, () => this.#inFlight.delete(id));
    this.#inFlight.set(id, { releasing, until, timer });
  }

  #finish(exchange: Running, answer: LeaseAnswer, server?: InfraNodeRef): void {
    this.#end(exchange);
    exchange.plan.done(answer, server);
  }

  #end(exchange: Running): void {
    exchange.retry?.cancel();
    exchange.deadline?.cancel();
    if (this.#running.get(exchange.transaction) === exchange) this.#running.delete(exchange.transaction);
  }
}

function retriesOf({ isRoutine }: ExchangePlan): Readonly<Record<"first" | "longest", number>> {
  return isRoutine ? ROUTINE_RETRY_MS : URGENT_RETRY_MS;
}
