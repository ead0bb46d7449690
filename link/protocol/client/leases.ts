/**
 * `ClientLeases` holds the prefixes that a Client has leased for its holders, which are mostly pods
 * (draft-templin-aerolink-55 §3.15.2, §3.20). A lease is requested at one Server, and then bound by a Rebind
 * at every Server in use, which makes that Server route it. A lease never expires here while no Server
 * answers: only a Server's refusal ends it.
 */

import type { Timer } from "../../core/timers.ts";
import type { DhcpMessage } from "../../wire/dhcp/dhcpv6.ts";
import { type Address, contains, type Prefix, samePrefix } from "../../wire/ip/address.ts";
import type { Context } from "../context.ts";
import {
  holderOf,
  prefixAssociations,
  prefixesOf,
  RENEW_SECONDS,
  wantAssociations,
} from "../lease-messages.ts";
import type { Delegation, Holder, LeaseAnswer, Want } from "../model.ts";
import type { InfraNodeRef, InfraSet } from "../neighbor/infra-set.ts";
import type { Exchanges } from "./exchanges.ts";

const MAX_HOLDERS = 4096;
/** After this the operator collects the lease. */
const RELEASE_TIMEOUT_MS = 600_000;
const LEAVE_TIMEOUT_MS = 10_000;
/**
 * Ours: how many Rebinds may be unanswered at one Server. When a Server is lost, all its Clients turn to
 * others at once, and their repeats would overload those. A time-out frees no slot, since overload may be its
 * cause.
 */
const MAX_UNANSWERED_REBINDS = 4;

interface Binding {
  readonly bound: boolean;
  /** Its Rebind has had no answer at all, not even a deferral. */
  unanswered: boolean;
  /** The exchange in progress, or the timer of the next renewal. */
  readonly next: Timer;
}

interface Lease {
  readonly holder: Holder;
  readonly bindings: Map<InfraNodeRef, Binding>;
  /** The exchanges that tell former Servers to let go. */
  readonly leaving: Map<InfraNodeRef, Timer>;
  delegations: readonly Delegation[];
  request?: Timer;
}

export class ClientLeases {
  readonly #context: Context;
  readonly #servers: InfraSet;
  readonly #exchanges: Exchanges;
  readonly #onEnd: (prefixes: readonly Prefix[]) => void;
  readonly #leases = new Map<string, Lease>();
  readonly #releasing = new Set<string>();
  /** The holders whose Release may have been served before a late grant, and so must be sent again. */
  readonly #releaseAgain = new Set<string>();

  /** `onEnd` hears of prefixes that are no longer ours. */
  constructor(
    context: Context,
    servers: InfraSet,
    exchanges: Exchanges,
    onEnd: (prefixes: readonly Prefix[]) => void,
  ) {
    this.#context = context;
    this.#servers = servers;
    this.#exchanges = exchanges;
    this.#onEnd = onEnd;
  }

  /** Returns all the prefixes of the holder that has `own`. */
  prefixesBeside(own: Prefix): Prefix[] {
    const lease = this.#leases
      .values()
      .find(({ delegations }) => delegations.some(({ prefix }) => samePrefix(prefix, own)));
    return lease ? this.prefixes(lease.holder.id) : [];
  }

  prefixes(holderId: string): Prefix[] {
    return this.#leases.get(holderId)?.delegations.map(({ prefix }) => prefix) ?? [];
  }

  hasClaim(holderId: string): boolean {
    return this.#leases.get(holderId)?.holder.claim !== undefined;
  }

  holderIds(): string[] {
    return [...this.#leases.keys()];
  }

  get isReleasing(): boolean {
    return this.#releasing.size > 0;
  }

  anyPrefix(): Prefix | undefined {
    return this.#leases.values().find(isGranted)?.delegations[0]?.prefix;
  }

  isBound(holderId: string, server: InfraNodeRef): boolean {
    return this.#leases.get(holderId)?.bindings.get(server)?.bound === true;
  }

  anyBoundAt(server: InfraNodeRef): Holder | undefined {
    return this.#leases.values().find(({ holder }) => this.isBound(holder.id, server))?.holder;
  }

  restore(holder: Holder, delegations: readonly Delegation[]): void {
    this.#leases.set(holder.id, newLease(holder, delegations));
  }

  /**
   * Ends in one `answer` effect. A holder that has its prefixes under another pod's name, as one in reserve does,
   * asks for them anew, and stays as it was if that is refused.
   */
  request(holder: Holder, wants: readonly Want[], timeoutMs: number): void {
    const answer = (answer: LeaseAnswer): void =>
      this.#context.emit({ kind: "answer", holderId: holder.id, answer });
    const known = this.#leases.get(holder.id);
    if (known?.request) return;
    const former = known && isGranted(known) ? known : undefined;
    if (former && former.holder.pod?.uid === holder.pod?.uid)
      return void answer({ kind: "granted", delegations: former.delegations });
    const routedAt = former ? [...former.bindings.keys(), ...former.leaving.keys()] : [];
    if (former) this.#end(former);
    if (this.#leases.size >= MAX_HOLDERS) {
      return void answer({
        kind: "refused",
        message: `this node already has ${MAX_HOLDERS} attachments on the link`,
      });
    }

    const lease = newLease(holder, []);
    this.#leases.set(holder.id, lease);
    lease.request = this.#exchanges.begin({
      holder,
      type: "request",
      associations: wantAssociations(wants),
      aero: {},
      timeoutMs,
      // An earlier Release must end first, or it could overtake this Request and free the new lease.
      server: (deferrals) => (this.#releasing.has(holder.id) ? undefined : this.#anyServer(deferrals)),
      done: (result, server) => {
        lease.request = undefined;
        if (result.kind === "granted" && server) {
          // A claim can move between two pods of one node.
          for (const { prefix, generation } of result.delegations) this.yieldTo(prefix.address, generation);
          lease.delegations = result.delegations;
          this.#markBound(lease, server);
        } else if (result.kind === "refused" && former) {
          this.restore(former.holder, former.delegations);
          this.reconcile();
        } else if (result.kind === "refused") {
          this.#leases.delete(holder.id);
        } else {
          this.release(holder.id); // A Server may have granted it, with the Reply lost.
        }
        this.#leaveUnchosen(holder.id, routedAt);
        answer(result);
      },
    });
  }

  /** A holder that is not known here is released too: a crash may have lost all record of its grant. */
  release(holderId: string): void {
    const lease = this.#leases.get(holderId) ?? newLease({ id: holderId }, []);
    const { holder } = lease;
    const associations = prefixAssociations(this.prefixes(holderId));
    this.#end(lease);
    if (lease.request) {
      this.#context.emit({
        kind: "answer",
        holderId,
        answer: { kind: "unavailable", message: "it was released" },
      });
    }
    if (this.#releasing.has(holderId) || this.#releasing.size >= MAX_HOLDERS) return;
    this.#releasing.add(holderId);
    this.#exchanges.begin({
      holder,
      type: "release",
      associations,
      aero: {},
      timeoutMs: RELEASE_TIMEOUT_MS,
      server: (deferrals) => this.#anyServer(deferrals),
      done: () => {
        this.#releasing.delete(holderId);
        if (this.#releaseAgain.delete(holderId) && !this.#leases.has(holderId)) this.release(holderId);
        this.#exchanges.redirect();
      },
    });
  }

  /**
   * Handles a Reply that matches no transaction. A Server that was stalled can grant a Request long after it
   * was given up and released, and nothing else would free that lease while its pod lives.
   */
  disclaim(reply: DhcpMessage): void {
    const id = holderOf(reply)?.id;
    if (id === undefined || this.#leases.has(id) || prefixesOf(reply).length === 0) return;
    if (this.#releasing.has(id)) this.#releaseAgain.add(id);
    else this.release(id);
  }

  /** Ends the lease of a claim that a newer holder has, and returns its prefixes. Nothing if there is none such. */
  yieldTo(address: Address, generation: number): Prefix[] | undefined {
    const isOlder = (held: Delegation): boolean =>
      contains(held.prefix, address) && held.generation < generation;
    const lease = this.#leases
      .values()
      .find(({ holder, delegations }) => holder.claim && delegations.some(isOlder));
    if (!lease) return undefined;
    const { id: holderId, claim } = lease.holder;
    const prefixes = this.prefixes(holderId);
    this.#end(lease);
    this.#context.emit({ kind: "lost", holderId, message: `AeroClaim ${claim} has moved to a newer pod` });
    return prefixes;
  }

  /** Binds again at a Server: every lease, or the one that holds an address. */
  rebind(server: InfraNodeRef, address?: Address): void {
    for (const lease of this.#leases.values()) {
      const concerned =
        address === undefined || lease.delegations.some(({ prefix }) => contains(prefix, address));
      if (concerned && lease.bindings.get(server)?.bound) this.#unbind(lease, server);
    }
    this.reconcile();
  }

  /** Brings the bindings, and the choice of default Server, in line with the Servers in use. */
  reconcile(): void {
    const { chosen } = this.#servers;
    const granted = [...this.#leases.values()].filter(isGranted);
    const isBound = (lease: Lease, server: InfraNodeRef): boolean =>
      lease.bindings.get(server)?.bound === true;
    // A Server drops what comes from a prefix that it has not bound, so data waits for the last binding.
    const complete = chosen.filter((server) => granted.every((lease) => isBound(lease, server)));
    const current = this.#defaultServer();
    const next =
      complete[0] ??
      (current && this.#context.table.neighbor(current.nodeId)?.paths.some(({ proven }) => proven)
        ? current
        : chosen[0]);
    if (next) this.#context.table.setDefault(next.nodeId);

    const settled = chosen.length > 0 && complete.length === chosen.length;
    for (const server of chosen) this.#bindMore(granted, server);
    for (const server of settled ? this.#servers.all : [])
      if (!chosen.includes(server) && this.#servers.isAway(server)) this.#leaveWhole(granted, server);
    for (const lease of granted) {
      for (const server of lease.bindings.keys()) {
        if (this.#servers.find(server.nodeId) !== server) this.#unbind(lease, server);
        else if (settled && !chosen.includes(server)) this.#leave(lease, server);
      }
    }
    this.#exchanges.redirect();
  }

  #bindMore(leases: readonly Lease[], server: InfraNodeRef): void {
    const unbound = leases.filter(({ bindings }) => !bindings.has(server));
    if (unbound.length === 0) return;
    const open = leases.filter(({ bindings }) => bindings.get(server)?.unanswered);
    const room = Math.max(0, MAX_UNANSWERED_REBINDS - open.length);
    for (const lease of unbound.slice(0, room)) this.#bind(lease, server, "rebind");
  }

  #defaultServer(): InfraNodeRef | undefined {
    return this.#servers.find(this.#context.table.defaultNeighbor?.id);
  }

  /** The default Server first, so that a new prefix can send through it at once. */
  #anyServer(deferrals: number): InfraNodeRef | undefined {
    const { chosen } = this.#servers;
    const current = this.#defaultServer();
    const first = current ? Math.max(0, chosen.indexOf(current)) : 0;
    return chosen[(first + deferrals) % chosen.length];
  }

  #bind(lease: Lease, server: InfraNodeRef, type: "rebind" | "renew"): void {
    this.#stopLeaving(lease, server);
    const next = this.#exchanges.begin({
      holder: lease.holder,
      type,
      associations: prefixAssociations(this.prefixes(lease.holder.id)),
      aero: {},
      server: () => (this.#servers.chosen.includes(server) ? server : undefined),
      isRoutine: type === "renew",
      deferred: () => {
        if (!binding.unanswered) return;
        binding.unanswered = false;
        this.reconcile();
      },
      done: (answer) => {
        if (answer.kind === "granted") return void this.#markBound(lease, server);
        this.#end(lease);
        this.#context.emit({ kind: "lost", holderId: lease.holder.id, message: answer.message });
        this.reconcile();
      },
    });
    const binding = { bound: type === "renew", unanswered: type === "rebind", next };
    lease.bindings.set(server, binding);
  }

  #markBound(lease: Lease, server: InfraNodeRef): void {
    // Spread out, so that the leases bound together after a restart do not renew together for ever.
    const delayMs = RENEW_SECONDS * 1000 * (1 - this.#context.randomWord() / 2 ** 34);
    const next = this.#context.after(delayMs, () => this.#bind(lease, server, "renew"));
    lease.bindings.set(server, { bound: true, unanswered: false, next });
    this.reconcile();
  }

  #unbind(lease: Lease, server: InfraNodeRef): void {
    lease.bindings.get(server)?.next.cancel();
    lease.bindings.delete(server);
  }

  /**
   * Tells one Server to stop routing a lease that goes on elsewhere (§3.19.4). One that has stopped
   * answering is told through another: it may be alive and cut off from this node alone, and would
   * then go on drawing traffic that it cannot deliver.
   */
  #leave(lease: Lease, server: InfraNodeRef): void {
    this.#unbind(lease, server);
    const exchange = this.#exchanges.begin({
      holder: lease.holder,
      type: "release",
      associations: prefixAssociations(this.prefixes(lease.holder.id)),
      aero: { handover: true },
      timeoutMs: LEAVE_TIMEOUT_MS,
      addressee: server,
      server: () => (this.#servers.probes(server.nodeId) ? this.#anyServer(0) : server),
      done: () => lease.leaving.delete(server),
    });
    lease.leaving.set(server, exchange);
  }

  /** A holder that has asked anew is still routed by the Servers that it had, also by those no longer in use. */
  #leaveUnchosen(holderId: string, servers: readonly InfraNodeRef[]): void {
    const lease = this.#leases.get(holderId);
    for (const server of servers) {
      const isUnchosen =
        this.#servers.find(server.nodeId) === server && !this.#servers.chosen.includes(server);
      if (lease && isUnchosen && !lease.leaving.has(server)) this.#leave(lease, server);
    }
  }

  /**
   * A Server that no other hears either is most likely dead, and a Release for every lease of every Client would
   * drown the rest. It may only be mute, though, so it is sent one, which it takes to stand for all.
   */
  #leaveWhole(leases: readonly Lease[], server: InfraNodeRef): void {
    const named = leases.find(({ bindings }) => bindings.get(server)?.bound);
    if (named) this.#leave(named, server);
    for (const lease of leases) this.#unbind(lease, server);
  }

  #stopLeaving(lease: Lease, server: InfraNodeRef): void {
    lease.leaving.get(server)?.cancel();
    lease.leaving.delete(server);
  }

  /** The other Servers learn of the end from the lease database. */
  #end(lease: Lease): void {
    this.#onEnd(this.prefixes(lease.holder.id));
    lease.request?.cancel();
    for (const server of lease.bindings.keys()) this.#unbind(lease, server);
    for (const server of lease.leaving.keys()) this.#stopLeaving(lease, server);
    this.#leases.delete(lease.holder.id);
  }
}

function newLease(holder: Holder, delegations: readonly Delegation[]): Lease {
  return { holder, delegations, bindings: new Map(), leaving: new Map() };
}

function isGranted(lease: Lease): boolean {
  return lease.delegations.length > 0;
}
