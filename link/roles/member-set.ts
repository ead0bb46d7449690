/** The Servers or Relays that a role talks to: which to probe, and which to use. */
import { type Endpoint, endpointKey } from "../wire/address.ts";
import { memberAddress } from "../wire/aero-address.ts";
import type { Context } from "./context.ts";
import type { Member } from "./model.ts";
import type { PathMonitor } from "./path-monitor.ts";

/** A member at the address by which we reach it. It is the same object for as long as both stay. */
export interface Neighbor {
  readonly id: number;
  readonly peer: Endpoint;
}

export class MemberSet {
  readonly #context: Context;
  readonly #monitor: PathMonitor;
  readonly #seed: string;
  #ranked: readonly Neighbor[] = [];
  #byPeer = new Map<string, Neighbor>();
  #probed = new Set<Neighbor>();
  #chosen: readonly Neighbor[] = [];
  #wanted = 0;

  /** `seed` spreads the nodes over the members: each ranks them its own way. */
  constructor(context: Context, monitor: PathMonitor, seed: string) {
    this.#context = context;
    this.#monitor = monitor;
    this.#seed = seed;
  }

  get all(): readonly Neighbor[] {
    return this.#ranked;
  }

  /** The best of those that answer probes, as many as are wanted, best first. */
  get chosen(): readonly Neighbor[] {
    return this.#chosen;
  }

  find(peer: Endpoint): Neighbor | undefined {
    return this.#byPeer.get(endpointKey(peer));
  }

  probes(peer: Endpoint): boolean {
    const neighbor = this.find(peer);
    return neighbor !== undefined && this.#probed.has(neighbor);
  }

  configure(members: readonly Member[], wanted: number): void {
    const { table, config } = this.#context;
    // One on this node comes first: reaching it costs no hop.
    const rank = ({ id, peer }: Neighbor): number =>
      config.addresses.includes(peer.address) ? -1 : hash(`${this.#seed}/${id}`);
    this.#ranked = members.flatMap((member) => this.#reach(member)).sort((a, b) => rank(a) - rank(b));
    this.#byPeer = new Map(this.#ranked.map((neighbor) => [endpointKey(neighbor.peer), neighbor]));
    this.#wanted = wanted;
    for (const { peer } of [...table.paths(), ...this.#ranked])
      table.setTrusted(peer, this.find(peer) !== undefined);
    this.choose();
  }

  /** Probes down the ranking until enough members may be up. One in use stays until a better one answers. */
  choose(): void {
    const chosen: Neighbor[] = [];
    const probed = new Set<Neighbor>();
    let hopeful = 0;
    for (const neighbor of this.#ranked) {
      if (chosen.length === this.#wanted) break;
      if (hopeful >= this.#wanted && !this.#chosen.includes(neighbor)) continue;
      const state = this.#monitor.state(neighbor.peer);
      probed.add(neighbor);
      if (state !== "down") hopeful++;
      if (state === "up") chosen.push(neighbor);
    }
    this.#chosen = chosen;
    this.#probed = probed;
    for (const { id, peer } of probed) this.#monitor.watch(peer, memberAddress(id));
  }

  #reach({ id, addresses, port }: Member): Neighbor[] {
    const address = addresses.find((candidate) => this.#context.localEndpoint(candidate));
    if (address === undefined) return [];
    const peer = { address, port };
    const known = this.find(peer);
    return [known?.id === id ? known : { id, peer }];
  }
}

/** FNV-1a, with a last mix so that names that differ in one digit still rank members differently. */
export function hash(text: string): number {
  let value = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) value = Math.imul(value ^ text.charCodeAt(i), 0x01000193);
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  return (value ^ (value >>> 13)) >>> 0;
}
