/**
 * `ClientMoves` handles a claim's prefixes leaving this Client for a pod elsewhere. It gives up the lease,
 * tells the neighbors, and for a few seconds passes packets that still arrive on to a Server.
 */

import { type Address, contains, type Prefix } from "../../wire/ip/address.ts";
import { vacate } from "../forwarding/service-routes.ts";
import type { InfraNodeRef } from "../neighbor/infra-set.ts";
import { Departures, type Move, moveMessage } from "../neighbor/moves.ts";
import type { Neighbor } from "../neighbor/neighbor.ts";
import type { RoleContext } from "../role-context.ts";
import type { ClientLeases } from "./leases.ts";

/** Ours: the least time between two announcements to a neighbor that goes on sending here. */
const TELLING_GAP_MS = 10;
/** Ours: the new holder hears of the move when we do, and has routes to add. The old pod serves direct senders meanwhile. */
const OVERLAP_MS = 50;

export class ClientMoves {
  readonly #context: RoleContext;
  readonly #leases: ClientLeases;
  readonly #departures: Departures;
  /** The addresses of moves that are in their overlap. Each is in a prefix of ours. */
  readonly #leaving = new Set<Address>();
  readonly #justTold = new Set<string>();

  constructor(context: RoleContext, leases: ClientLeases) {
    this.#context = context;
    this.#leases = leases;
    this.#departures = new Departures(context);
  }

  /**
   * Handles a Server's announcement of a move. If it shows no newer holder, the lease is bound again at that
   * Server.
   */
  hear(server: InfraNodeRef, move: Move): void {
    const { address, generation } = move;
    if (generation === 0 || this.#context.table.match(address)?.route.kind !== "local")
      return void this.#yield(server, move);
    if (this.#leaving.has(address)) return;
    this.#leaving.add(address);
    this.#context.after(OVERLAP_MS, () => {
      this.#leaving.delete(address);
      this.#yield(server, move);
    });
  }

  /** Whether the prefix is about to be given up, so that a Server is right to refuse its packets. */
  isLeaving(prefix: Prefix): boolean {
    return this.#leaving.values().some((address) => contains(prefix, address));
  }

  #yield(server: InfraNodeRef, { address, generation }: Move): void {
    const { table, now } = this.#context;
    const prefixes = this.#leases.yieldTo(address, generation);
    if (!prefixes) return void this.#leases.rebind(server, address);
    for (const prefix of prefixes) {
      table.setRoute(now, { kind: "service", prefix, departed: true });
      this.#departures.add({ prefix, generation, partner: server.nodeId }, () => {
        if (table.route(prefix)?.kind === "service") vacate(this.#context, prefix);
      });
    }
    // Tell every neighbor: we know who sends to this node, but not to which of its prefixes.
    for (const neighbor of table.neighbors())
      for (const { address } of prefixes) this.#tell(neighbor, address);
  }

  /** The Server to hand a packet to, if its destination has just left. The sender is told. */
  passOn(from: Neighbor, destination: Address): Neighbor | undefined {
    const server = this.#departures.match(destination)?.partner;
    if (server === undefined) return undefined;
    this.#tell(from, destination);
    return this.#context.table.neighbor(server);
  }

  #tell(to: Neighbor, address: Address): void {
    const departure = this.#departures.match(address);
    const key = `${to.id} ${departure?.prefix.address}`;
    if (!departure || to.trusted || this.#justTold.has(key)) return;
    this.#justTold.add(key);
    this.#context.after(TELLING_GAP_MS, () => this.#justTold.delete(key));
    this.#context.control.send(to.id, moveMessage(departure));
  }
}
