/**
 * A binding is a Server's route from a leased prefix to the Client that holds it. `ServerBindings` keeps them,
 * and has each announced to the Relays by BGP. They are the static neighbor entries of
 * draft-templin-aerolink-55 §3.8.
 */

import { Damping } from "../../core/damping.ts";
import type { Timer } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, type Prefix, prefixKey } from "../../wire/ip/address.ts";
import { PrefixMap } from "../../wire/ip/prefix-map.ts";
import { isEarlier, VALID_SECONDS } from "../lease-messages.ts";
import type { Delegation, Holder } from "../model.ts";
import { Departures, type Move, tellMove } from "../neighbor/moves.ts";
import type { NeighborCache } from "../neighbor/neighbor-cache.ts";
import type { RoleContext } from "../role-context.ts";

const HANDOVER_MS = 5_000; // §3.19.4
const VALID_MS = VALID_SECONDS * 1000;

interface Binding {
  readonly client: NodeId;
  readonly holderId: string;
  readonly isClaim: boolean;
  readonly generation: number;
  /** The transaction ID of the DHCPv6 message that last bound it. */
  readonly transaction: number;
  announced: boolean;
  leaving: boolean;
  expiry: Timer;
}

/** The lease database confirms each binding, so there are never more bindings than leases. */
export class ServerBindings {
  readonly #context: RoleContext;
  readonly #neighbors: NeighborCache;
  readonly #bindings = new PrefixMap<Binding>();
  /** The prefixes of each Client's bindings, by `prefixKey`. */
  readonly #byClient = new Map<NodeId, Map<string, Prefix>>();
  readonly #departures: Departures;
  readonly #damping = new Damping<NodeId>();

  constructor(context: RoleContext, neighbors: NeighborCache) {
    this.#context = context;
    this.#departures = new Departures(context);
    this.#neighbors = neighbors;
  }

  bind(holder: Holder, client: NodeId, delegation: Delegation, transaction: number): void {
    const context = this.#context;
    const { prefix, generation } = delegation;
    const old = this.#bindings.get(prefix);
    if (old && old.generation > generation) return;
    const former = old?.isClaim && old.generation < generation ? this.#clientOf(prefix) : undefined;
    if (former !== undefined && former !== client) this.#noteDeparture(former, delegation);
    old?.expiry.cancel();
    const expiry = context.after(VALID_MS, () => this.#expire(prefix));
    if (old) this.#unlist(old.client, prefix);
    this.#byClient.set(client, (this.#byClient.get(client) ?? new Map()).set(prefixKey(prefix), prefix));
    this.#bindings.set(prefix, {
      client,
      holderId: holder.id,
      isClaim: holder.claim !== undefined,
      generation,
      transaction,
      announced: true,
      leaving: false,
      expiry,
    });
    this.#neighbors.disown(prefix);
    context.table.setRoute(context.now, {
      kind: "neighbor",
      prefix,
      neighbor: client,
      generation,
      forward: true,
      accept: true,
      ...(this.#departures.match(prefix.address) && { departed: true }),
    });
    if (!old?.announced || old.generation !== generation) context.emit({ kind: "announce", delegation });
  }

  /** Gives up a claim's prefix because a Relay knows of a newer holder, at another Server or in another cluster. */
  yieldTo({ address, generation }: Move): void {
    const { table, now } = this.#context;
    const route = table.match(address)?.route;
    const binding = route && this.#bindings.get(route.prefix);
    if (route?.kind !== "neighbor" || !binding?.isClaim || binding.generation >= generation) return;
    const { prefix } = route;
    this.#noteDeparture(route.neighbor, { prefix, generation });
    this.#end(binding.holderId, prefix);
    table.setRoute(now, { ...route, forward: false, accept: false, departed: true });
  }

  /** Whether this Client has just lost that address, and so passes on what others still send there. */
  isFormerHolder(client: NodeId, address: Address): boolean {
    return this.#departures.match(address)?.partner === client;
  }

  /** Whether the Client has bound the prefix again since it began that transaction. */
  isNewerThan(transaction: number, prefix: Prefix): boolean {
    const binding = this.#bindings.get(prefix);
    return binding !== undefined && isEarlier(transaction, binding.transaction);
  }

  has(holderId: string, client: NodeId | undefined, prefix: Prefix): boolean {
    const binding = this.#bindings.get(prefix);
    return binding?.holderId === holderId && this.#clientOf(prefix) === client;
  }

  /**
   * The Client has gone to another Server. That one may have only just started, so it gets time to
   * reach the Relays before our route is withdrawn. After that, what is on its way here is passed on.
   * A Client that keeps coming and going gets longer, and so its flaps do not reach BGP.
   */
  handOver(holderId: string, client: NodeId | undefined, prefix: Prefix): void {
    const binding = this.#bindings.get(prefix);
    if (!binding || !client || binding.leaving || !this.has(holderId, client, prefix)) return;
    this.#damping.note(this.#context.now, client);
    binding.leaving = true;
    binding.expiry.cancel();
    binding.expiry = this.#context.after(HANDOVER_MS + this.#damping.holdMs(client), () => {
      this.#withdraw(prefix, binding);
      binding.expiry = this.#context.after(HANDOVER_MS, () => this.#abandon(holderId, prefix));
    });
  }

  /**
   * The Client of this binding cannot reach us, and has told another Server so. That holds for all of its leases but
   * those that it has bound again since.
   */
  abandonClient(holderId: string, prefix: Prefix, transaction: number): void {
    const named = this.#bindings.get(prefix);
    for (const [each, binding] of named?.holderId === holderId ? this.#of(named.client) : [])
      if (!this.isNewerThan(transaction, each)) this.#abandon(binding.holderId, each);
  }

  /** Stops routing a lease that goes on at another Server. */
  #abandon(holderId: string, prefix: Prefix): void {
    if (!this.#end(holderId, prefix)) return;
    // We may have redirected it to ourselves, and a stranger is not told when its packets are dropped.
    if (this.#context.settings.routeOptimization === "server") this.#neighbors.keepAccepting(prefix);
    else this.#context.table.deleteRoute(prefix);
  }

  remove(holderId: string, prefix: Prefix): void {
    if (this.#end(holderId, prefix)) this.#context.table.deleteRoute(prefix);
  }

  /** The database has ended the lease. Its holder must stop before another has the prefix, so it is made to ask. */
  revoke(holderId: string, prefix: Prefix): void {
    const binding = this.#bindings.get(prefix);
    const client = binding?.holderId === holderId ? this.#clientOf(prefix) : undefined;
    if (client !== undefined) tellMove(this.#context, client, { prefix, generation: 0 });
    this.remove(holderId, prefix);
  }

  removeAllOf(client: NodeId): void {
    for (const [prefix, { holderId }] of this.#of(client)) this.remove(holderId, prefix);
  }

  #of(client: NodeId): (readonly [Prefix, Binding])[] {
    return [...(this.#byClient.get(client)?.values() ?? [])].flatMap((prefix) => {
      const binding = this.#bindings.get(prefix);
      return binding ? [[prefix, binding] as const] : [];
    });
  }

  #unlist(client: NodeId, prefix: Prefix): void {
    const prefixes = this.#byClient.get(client);
    prefixes?.delete(prefixKey(prefix));
    if (prefixes?.size === 0) this.#byClient.delete(client);
  }

  #noteDeparture(former: NodeId, delegation: Delegation): void {
    tellMove(this.#context, former, delegation);
    this.#departures.add({ ...delegation, partner: former }, (prefix) => {
      const { table, now } = this.#context;
      const route = table.route(prefix);
      if (route?.kind !== "neighbor" || !route.departed) return;
      if (route.forward || route.accept) table.setRoute(now, { ...route, departed: false });
      else table.deleteRoute(prefix);
    });
  }

  #clientOf(prefix: Prefix): NodeId | undefined {
    const route = this.#context.table.route(prefix);
    return route?.kind === "neighbor" ? route.neighbor : undefined;
  }

  /** Withdraws and forgets a binding. Returns false if the prefix is not bound for that holder. */
  #end(holderId: string, prefix: Prefix): boolean {
    const binding = this.#bindings.get(prefix);
    if (binding?.holderId !== holderId) return false;
    this.#withdraw(prefix, binding);
    this.#unlist(binding.client, prefix);
    return this.#bindings.delete(prefix);
  }

  #withdraw(prefix: Prefix, binding: Binding): void {
    binding.expiry.cancel();
    if (binding.announced) this.#context.emit({ kind: "withdraw", prefix });
    binding.announced = false;
  }

  /** Data from the prefix does as well as a Renew: the pod may be fine though its agent is down. */
  #expire(prefix: Prefix): void {
    const { table, timers, now } = this.#context;
    const binding = this.#bindings.get(prefix);
    const validUntil = (table.routeUse(prefix, now)?.acceptedAt ?? 0) + VALID_MS;
    if (binding && validUntil > now) binding.expiry = timers.at(validUntil, () => this.#expire(prefix));
    else if (binding) this.remove(binding.holderId, prefix);
  }
}
