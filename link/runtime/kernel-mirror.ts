/** Keeps one station's forwarding table in the dispatcher's maps, and reads it back after a restart. */
import { type KernelMaps, monotonicMillis, stationOfPath, toSeconds } from "../datapath/kernel-maps.ts";
import { ROLES } from "../datapath/layout.ts";
import type { UnderlayRoute, UnderlayRoutes } from "../datapath/underlay-routes.ts";
import type {
  ForwardingTable,
  Grant,
  Path,
  Route,
  RouteUse,
  TableContents,
  TableMirror,
} from "../roles/forwarding-table.ts";
import type { Millis } from "../roles/timers.ts";
import { type Address, type Endpoint, endpointKey, familyOf, type Prefix } from "../wire/address.ts";
import { decodeRoute, encodeRoute } from "./kernel-routes.ts";

export interface StationTraits {
  readonly role: keyof typeof ROLES;
  readonly addresses: readonly Address[];
  readonly pairings: number;
  readonly optimize: boolean;
  /** A Client's TAP device. */
  readonly device: number;
}

interface KnownPath {
  readonly id: number;
  path: Path;
  written?: UnderlayRoute;
}

const STATION_BITS = 32;
const PATHS_PER_STATION = 0xffff;

export class KernelMirror implements TableMirror {
  readonly #port: number;
  readonly #underlay: UnderlayRoutes;
  readonly #onError: (error: unknown) => void;
  readonly #paths = new Map<string, KnownPath>();
  readonly #ids = new Set<number>();
  #maps: KernelMaps | undefined;
  #traits: StationTraits | undefined;
  #defaultPath = 0;
  #lastSerial = 0;
  #incomplete = false;

  /** With no maps, it only remembers. A write that fails goes to `onError`, and `maintain` tries again. */
  constructor(port: number, underlay: UnderlayRoutes, onError: (error: unknown) => void) {
    this.#port = port;
    this.#underlay = underlay;
    this.#onError = onError;
  }

  get maps(): KernelMaps | undefined {
    return this.#maps;
  }

  /** Starts on maps that may hold this station's entries from before, and returns those. */
  load(maps: KernelMaps | undefined, role: StationTraits["role"]): TableContents {
    const port = this.#port;
    const station = maps?.stations.get({ value: port });
    this.#maps = maps;
    if (!maps || station?.role !== ROLES[role]) {
      maps?.removeStation(port);
      return { paths: [], routes: [], grants: [], defaultPeer: undefined };
    }

    const peers = new Map<number, Endpoint>();
    for (const [{ value: id }, stored] of maps.paths.entries(({ value }) => stationOfPath(value) === port)) {
      const peer = { address: stored.remote, port: stored.port };
      peers.set(id, peer);
      this.#ids.add(id);
      this.#paths.set(endpointKey(peer), {
        id,
        path: { peer, mtu: stored.mtu, proven: stored.proven, trusted: stored.trusted },
      });
    }
    this.#defaultPath = station.defaultPath;
    return {
      paths: Array.from(this.#paths.values(), ({ path }) => path),
      routes: maps.routes
        .entries((key) => key.station === port)
        .flatMap(([, stored]) => decodeRoute(stored, peers.get(stored.path)) ?? []),
      grants: maps.grants
        .keys(({ path }) => peers.has(path))
        .map(({ source, length, path }) => ({
          source: { address: source, length },
          peer: peers.get(path) as Endpoint,
        })),
      defaultPeer: peers.get(station.defaultPath),
    };
  }

  /** Moves to other maps, or to none. The next `maintain` fills them. */
  replace(maps: KernelMaps | undefined): void {
    this.#maps = maps;
    this.#write((fresh) => fresh.removeStation(this.#port));
    this.#incomplete = true;
  }

  /** Shows that the station is alive, follows the underlay's routes, and makes good any failed write. */
  maintain(table: ForwardingTable, traits: StationTraits): void {
    const rewrite = this.#incomplete && this.#maps !== undefined;
    if (rewrite) this.#incomplete = false;
    this.#traits = traits;
    for (const known of this.#paths.values()) {
      const route = this.#underlay.to(known.path.peer.address);
      if (rewrite || !sameUnderlayRoute(route, known.written)) this.#writePath(known);
    }
    if (rewrite) {
      const now = monotonicMillis();
      for (const route of table.routes()) this.setRoute(route, { forwardedAt: now, acceptedAt: now });
      for (const grant of table.grants()) this.setGrant(grant);
    }
    this.#write(({ counters }) => {
      if (!counters.get({ value: this.#port })) counters.set({ value: this.#port }, {});
    });
    this.#writeStation();
  }

  setPath(path: Path): void {
    const known = this.#paths.get(endpointKey(path.peer)) ?? { id: this.#newId(), path };
    known.path = path;
    this.#paths.set(endpointKey(path.peer), known);
    this.#writePath(known);
  }

  deletePath(peer: Endpoint): void {
    const id = this.#idOf(peer);
    this.#paths.delete(endpointKey(peer));
    this.#ids.delete(id);
    this.#write((maps) => {
      maps.origins.delete({ ...peer, station: this.#port });
      maps.paths.delete({ value: id });
    });
  }

  setDefault(peer: Endpoint): void {
    this.#defaultPath = this.#idOf(peer);
    this.#writeStation();
  }

  setRoute(route: Route, use: RouteUse): void {
    const value = encodeRoute(route, use, (peer) => this.#idOf(peer));
    this.#write((maps) => maps.routes.set(this.#routeKey(route.prefix), value));
  }

  deleteRoute(prefix: Prefix): void {
    this.#write((maps) => maps.routes.delete(this.#routeKey(prefix)));
  }

  setGrant(grant: Grant): void {
    this.#write((maps) => maps.grants.set(this.#grantKey(grant), { value: toSeconds(monotonicMillis()) }));
  }

  deleteGrant(grant: Grant): void {
    this.#write((maps) => maps.grants.delete(this.#grantKey(grant)));
  }

  routeUse(prefix: Prefix): RouteUse | undefined {
    const stored = this.#maps?.routes.get(this.#routeKey(prefix));
    // The lookup is a longest match, so it can return a shorter prefix.
    if (stored?.length !== prefix.length) return undefined;
    return { forwardedAt: stored.forwardedAt * 1000, acceptedAt: stored.acceptedAt * 1000 };
  }

  grantUse(grant: Grant): Millis | undefined {
    const stored = this.#maps?.grants.get(this.#grantKey(grant));
    return stored && stored.value * 1000;
  }

  #writePath(known: KnownPath): void {
    const { id, path } = known;
    const { peer, ...state } = path;
    this.#write((maps) => {
      const route = this.#underlay.to(peer.address);
      const { source: local, nextHop, ifindex, onNode } = route;
      maps.paths.set(
        { value: id },
        { ...state, remote: peer.address, port: peer.port, local, nextHop, ifindex, onNode },
      );
      maps.origins.set({ ...peer, station: this.#port }, { value: id });
      known.written = route;
    });
  }

  #writeStation(): void {
    if (!this.#traits) return;
    const { role, addresses, ...traits } = this.#traits;
    const station = {
      ...traits,
      role: ROLES[role],
      ipv4: addresses.find((address) => familyOf(address) === 4),
      ipv6: addresses.find((address) => familyOf(address) === 6),
      defaultPath: this.#defaultPath,
      aliveAt: toSeconds(monotonicMillis()),
    };
    this.#write((maps) => maps.stations.set({ value: this.#port }, station));
  }

  #write(change: (maps: KernelMaps) => void): void {
    try {
      if (this.#maps) change(this.#maps);
    } catch (error) {
      if (!this.#incomplete) this.#onError(error);
      this.#incomplete = true;
    }
  }

  /** Ids go round, so that one is not reused while a packet may still be following it. */
  #newId(): number {
    for (let tries = 0; tries < PATHS_PER_STATION; tries++) {
      this.#lastSerial = (this.#lastSerial % PATHS_PER_STATION) + 1;
      const id = this.#port * 0x10000 + this.#lastSerial;
      if (this.#ids.has(id)) continue;
      this.#ids.add(id);
      return id;
    }
    throw new Error(`a station can have at most ${PATHS_PER_STATION} neighbors`);
  }

  #idOf(peer: Endpoint): number {
    return this.#paths.get(endpointKey(peer))?.id ?? 0;
  }

  #routeKey({ address, length }: Prefix): { bits: number; station: number; address: Address } {
    return { bits: STATION_BITS + length, station: this.#port, address };
  }

  #grantKey({ source, peer }: Grant): { source: Address; length: number; path: number } {
    return { source: source.address, length: source.length, path: this.#idOf(peer) };
  }
}

function sameUnderlayRoute(a: UnderlayRoute, b: UnderlayRoute | undefined): boolean {
  return (
    a.source === b?.source && a.nextHop === b.nextHop && a.ifindex === b.ifindex && a.onNode === b.onNode
  );
}
