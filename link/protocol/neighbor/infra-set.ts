/** The Servers or Relays that a role talks to: which to probe, and which to use. */

import { Damping } from "../../core/damping.ts";
import type { Millis } from "../../core/timers.ts";
import { infraAddress } from "../../wire/aero/aero-address.ts";
import { type NodeId, nodeId } from "../../wire/aero/identity.ts";
import type { Context } from "../context.ts";
import type { InfraNode, LinkSettings } from "../model.ts";
import type { FixedEndpoint } from "../paths/contacts.ts";
import type { PathMonitor } from "../paths/monitor.ts";
import type { Standing } from "./neighbor.ts";

/** A member by name. A `InfraSet` keeps the same object for as long as it has that member. */
export interface Known {
  readonly id: number;
  readonly station: NodeId;
}

export interface Listed extends Known {
  /** Best first. */
  readonly endpoints: readonly FixedEndpoint[];
}

const TRUSTED: Standing = { trusted: true };

/** `identity` is that of the members' own link. */
export function listInfraNodes(
  identity: LinkSettings["identity"],
  role: "server" | "relay",
  members: readonly InfraNode[],
): Listed[] {
  return members.map((member) => ({
    id: member.id,
    station: nodeId(identity, role, member.id),
    endpoints: endpointsOf(member),
  }));
}

/** Best first. */
export function endpointsOf(member: Omit<InfraNode, "id">): FixedEndpoint[] {
  const { addresses, port, publicEndpoints = [], underlays = [] } = member;
  const onUnderlays = underlays.flatMap((it) =>
    it.addresses.map((address) => ({ address, port, linkId: it.id })),
  );
  const main = addresses.map(
    (address) => onUnderlays.find((it) => it.address === address) ?? { address, port },
  );
  return [...new Set([...main, ...onUnderlays, ...publicEndpoints])];
}

export class InfraSet {
  readonly #context: Context;
  readonly #monitor: PathMonitor;
  readonly #seed: string;
  #ranked: readonly Known[] = [];
  #byStation = new Map<NodeId, Known>();
  #probed = new Set<Known>();
  #chosen: readonly Known[] = [];
  #wanted = 0;
  readonly #damping = new Damping<NodeId>();
  /** For those that answer probes: from when they are used. */
  #soundAt = new Map<Known, Millis>();
  #resting: readonly Known[] = [];

  /** `seed` spreads the nodes over the members: each ranks them its own way. */
  constructor(context: Context, monitor: PathMonitor, seed: string) {
    this.#context = context;
    this.#monitor = monitor;
    this.#seed = seed;
  }

  get all(): readonly Known[] {
    return this.#ranked;
  }

  /** The best of those that answer probes, as many as are wanted, best first. */
  get chosen(): readonly Known[] {
    return this.#chosen;
  }

  find(station: NodeId | undefined): Known | undefined {
    return station === undefined ? undefined : this.#byStation.get(station);
  }

  probes(station: NodeId): boolean {
    const member = this.find(station);
    return member !== undefined && this.#probed.has(member);
  }

  /** Gives the members this standing, and takes it from those that have left the set. */
  configure(members: readonly Listed[], wanted: number, standing: Standing = TRUSTED): void {
    const { table, config } = this.#context;
    const own = config.underlays.flatMap(({ addresses }) => addresses);
    // One on this node comes first: reaching it costs no hop.
    const rank = ({ id, endpoints }: Listed): number =>
      endpoints.some(({ address }) => own.includes(address)) ? -1 : hash(`${this.#seed}/${id}`);
    const former = this.#ranked;
    this.#ranked = members
      .toSorted((a, b) => rank(a) - rank(b))
      .map(({ id, station }) => this.find(station) ?? { id, station });
    this.#byStation = new Map(this.#ranked.map((member) => [member.station, member]));
    this.#wanted = wanted;
    for (const { station } of former) if (!this.find(station)) table.setStanding(station, { trusted: false });
    for (const { station, endpoints } of members) {
      for (const endpoint of endpoints) table.identify(endpoint, station);
      table.setStanding(station, standing);
    }
    for (const { station, endpoints } of members) this.#monitor.fix(station, endpoints);
    this.choose();
  }

  /** Takes trust from all others, which the table may have kept from before a restart. */
  distrustOthers(): void {
    const { table } = this.#context;
    for (const { id, trusted } of table.neighbors()) {
      if (trusted && !this.find(id)) table.setStanding(id, { trusted: false });
    }
  }

  /** Probes down the ranking until enough members may be up. One in use stays until a better one answers. */
  choose(): void {
    this.#noteFlaps();
    const { now } = this.#context;
    const resting: Known[] = [];
    const chosen: Known[] = [];
    const probed = new Set<Known>();
    let hopeful = 0;
    for (const member of this.#ranked) {
      if (chosen.length === this.#wanted) break;
      if (hopeful >= this.#wanted && !this.#chosen.includes(member)) continue;
      const state = this.#monitor.state(member.station);
      probed.add(member);
      if ((this.#soundAt.get(member) ?? now) > now) {
        resting.push(member);
        continue;
      }
      if (state !== "down") hopeful++;
      if (state === "up") chosen.push(member);
    }
    // One that flaps is better than none.
    this.#chosen = chosen.length > 0 ? chosen : resting.slice(0, 1);
    this.#resting = resting;
    this.#probed = probed;
    for (const { id, station } of probed) this.#monitor.watch(station, infraAddress(id));
  }

  /** Chooses again if one that has flapped may have proven stable. Returns whether it did. */
  review(): boolean {
    if (this.#resting.length === 0) return false;
    this.choose();
    return true;
  }

  #noteFlaps(): void {
    const { now } = this.#context;
    const before = this.#soundAt;
    this.#soundAt = new Map();
    for (const member of this.#ranked) {
      const { station } = member;
      const state = this.#monitor.state(station);
      if (state === "up")
        this.#soundAt.set(member, before.get(member) ?? now + this.#damping.holdMs(station));
      else if (state === "down" && before.has(member)) this.#damping.note(now, station);
    }
  }
}

/** FNV-1a, with a last mix so that names that differ in one digit still rank members differently. */
export function hash(text: string): number {
  let value = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) value = Math.imul(value ^ text.charCodeAt(i), 0x01000193);
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  return (value ^ (value >>> 13)) >>> 0;
}
