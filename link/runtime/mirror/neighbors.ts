import { isDeepStrictEqual } from "node:util";
import { type Via, viaKey } from "../../core/datagram.ts";
import type { Millis } from "../../core/timers.ts";
import { monotonicMillis, widenMillis } from "../../datapath/clock.ts";
import {
  type KernelMaps,
  type MapWriter,
  rolePortOfNeighbor,
  type StoredNeighbor,
} from "../../datapath/maps/kernel-maps.ts";
import type { PathUse } from "../../protocol/forwarding/path-use.ts";
import type { Neighbor, Path } from "../../protocol/neighbor/neighbor.ts";
import type { RouteLookup, UnderlayRoutes } from "../../underlay/ip/underlay-routes.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Endpoint, sameEndpoint } from "../../wire/ip/address.ts";
import { decodeAdaptation, encodeAdaptation, OAL_SHIM_BYTES } from "./adaptations.ts";
import { encodeFormat } from "./formats.ts";
import { FormMirror } from "./forms.ts";

interface Entry {
  readonly number: number;
  neighbor: Neighbor;
  /** The underlay route of each path, as last written. */
  routes: readonly RouteLookup[];
  hasFormat?: boolean;
}

const NEIGHBORS_PER_ROLE = 0xffff;

/**
 * KernelNeighbors writes one role's neighbors to the dispatcher's maps. It gives each the number by which routes and
 * grants refer to it, and stores each path with its underlay route, so that the programs need no route lookup.
 */
export class KernelNeighbors {
  readonly #port: number;
  readonly #routes: Pick<UnderlayRoutes, "to">;
  readonly #write: MapWriter;
  readonly #byId = new Map<NodeId, Entry>();
  readonly #byNumber = new Map<number, Entry>();
  readonly forms: FormMirror;
  #lastSerial = 0;
  /** Set before the first use. */
  isOmni = false;
  /** What the link's `encapsulation` puts after the UDP header. */
  shimBytes = 0;

  constructor(port: number, routes: Pick<UnderlayRoutes, "to">, write: MapWriter) {
    this.#port = port;
    this.#routes = routes;
    this.#write = write;
    this.forms = new FormMirror(port, write);
  }

  load(maps: KernelMaps): Neighbor[] {
    // Formats are negotiated again after a restart. Until then, packets use the link's own format.
    maps.formats.deleteAll(({ value }) => rolePortOfNeighbor(value) === this.#port);
    const stored = maps.neighbors.entries(({ value }) => rolePortOfNeighbor(value) === this.#port);
    return stored.map(([key, value]) => {
      const vectors = this.isOmni && decodeAdaptation(maps.adaptations.get(key));
      const forms = this.forms.load(maps, key.value, value);
      return this.#add(key.value, { ...decodeNeighbor(value), ...vectors, ...forms }).neighbor;
    });
  }

  /** 0 if there is no such neighbor. */
  numberOf(id: NodeId | undefined): number {
    return (id !== undefined && this.#byId.get(id)?.number) || 0;
  }

  idOf(number: number): NodeId | undefined {
    return this.#byNumber.get(number)?.neighbor.id;
  }

  /** The neighbor of this number, and its path in this slot. */
  pathAt(number: number, slot: number): { neighbor: Neighbor; path: Path } | undefined {
    const neighbor = this.#byNumber.get(number)?.neighbor;
    const path = neighbor?.paths[slot];
    return neighbor && path && { neighbor, path };
  }

  pathUse(id: NodeId, via: Via): PathUse | undefined {
    const entry = this.#byId.get(id);
    if (!entry) return undefined;
    const slot = slotOf(entry.neighbor, via);
    let use: PathUse | undefined;
    this.#write((maps) => {
      const key = { value: entry.number };
      const stored = maps.activities()?.get(key);
      if (!stored) maps.activities()?.set(key, {});
      const times = stored?.paths[slot];
      use = times && decodeUse(times, monotonicMillis());
    });
    return use;
  }

  set(neighbor: Neighbor): void {
    const entry = this.#byId.get(neighbor.id) ?? this.#add(this.#newNumber(), neighbor);
    const gone = entry.neighbor.paths.filter(
      (old) => !neighbor.paths.some(({ peer }) => sameEndpoint(peer, old.peer)),
    );
    const haveSlotsChanged = !isDeepStrictEqual(entry.neighbor.paths.map(viaKey), neighbor.paths.map(viaKey));
    entry.neighbor = neighbor;
    this.#store(entry);
    if (haveSlotsChanged) this.#write((maps) => maps.activities()?.set({ value: entry.number }, {}));
    this.#deleteOrigins(gone);
  }

  delete(id: NodeId): void {
    const entry = this.#byId.get(id);
    if (!entry) return;
    this.#byId.delete(id);
    this.#byNumber.delete(entry.number);
    this.#deleteOrigins(entry.neighbor.paths);
    this.#write((maps) => maps.neighbors.delete({ value: entry.number }));
    this.#write((maps) => maps.activities()?.delete({ value: entry.number }));
    this.forms.delete(entry.number);
    if (entry.hasFormat) this.#write((maps) => maps.formats.delete({ value: entry.number }));
    if (this.isOmni) this.#write((maps) => maps.adaptations.delete({ value: entry.number }));
  }

  /** Rewrites the neighbors whose underlay routes have changed, or all of them. */
  refresh(all: boolean): void {
    for (const entry of this.#byId.values()) {
      if (all || !isDeepStrictEqual(this.#lookUpRoutes(entry), entry.routes)) this.#store(entry);
    }
  }

  #add(number: number, neighbor: Neighbor): Entry {
    const entry = { number, neighbor, routes: [] };
    this.#byId.set(neighbor.id, entry);
    this.#byNumber.set(number, entry);
    return entry;
  }

  #lookUpRoutes({ neighbor }: Entry): RouteLookup[] {
    return neighbor.paths.map(({ underlay, peer }) => this.#routes.to(underlay, peer.address));
  }

  #store(entry: Entry): void {
    const { id, trusted, clusterId, transit, paths, choice, format } = entry.neighbor;
    this.#write((maps) => {
      const routes = this.#lookUpRoutes(entry);
      const stored = {
        id: Buffer.from(id, "hex"),
        trusted,
        clusterId,
        transit,
        choice: Buffer.from(choice),
        paths: paths.map((path, index) => encodePath(path, routes[index])),
      };
      maps.setNeighbor(entry.number, stored, this.isOmni ? OAL_SHIM_BYTES : this.shimBytes);
      if (format) maps.formats.set({ value: entry.number }, encodeFormat(format, this.shimBytes));
      else if (entry.hasFormat) maps.formats.delete({ value: entry.number });
      entry.hasFormat = format !== undefined;
      if (this.isOmni) maps.adaptations.set({ value: entry.number }, encodeAdaptation(entry.neighbor));
      for (const { peer } of paths) maps.origins.set(this.#originKey(peer), { value: entry.number });
      this.forms.store(entry.number, entry.neighbor, routes);
      entry.routes = routes;
    });
  }

  #deleteOrigins(paths: readonly Path[]): void {
    for (const { peer } of paths) this.#write((maps) => maps.origins.delete(this.#originKey(peer)));
  }

  #originKey({ address, port }: Endpoint): Endpoint & { rolePort: number } {
    return { address, port, rolePort: this.#port };
  }

  /** Numbers rise and wrap around, so that one is not reused while a packet may still refer to it. */
  #newNumber(): number {
    for (let tries = 0; tries < NEIGHBORS_PER_ROLE; tries++) {
      this.#lastSerial = (this.#lastSerial % NEIGHBORS_PER_ROLE) + 1;
      const number = this.#port * 0x10000 + this.#lastSerial;
      if (!this.#byNumber.has(number)) return number;
    }
    throw new Error(`a role can have at most ${NEIGHBORS_PER_ROLE} neighbors`);
  }
}

/** -1 if the neighbor has no such path. */
export function slotOf({ paths }: Neighbor, via: Via): number {
  return paths.findIndex(({ underlay, peer }) => underlay === via.underlay && sameEndpoint(peer, via.peer));
}

export function encodePath(
  { underlay, peer, mtu, proven }: Path,
  lookup: RouteLookup | undefined,
): StoredNeighbor["paths"][number] {
  const route = lookup?.kind === "route" ? lookup : undefined;
  const link = route?.link;
  return {
    underlay,
    remote: peer.address,
    port: peer.port,
    mtu,
    proven,
    local: route?.source ?? 0n,
    nextHop: route?.nextHop ?? 0n,
    // Other kinds of device have headers that the dispatcher does not know.
    ifindex: link?.ethernet || link?.bare ? link.index : 0,
    bare: link?.bare === true,
    onNode: route !== undefined && !link,
  };
}

function decodeUse({ sentAt, largeSentAt, receivedAt }: PathUse, now: Millis): PathUse {
  const timeOf = (lowBits: number): Millis => (lowBits ? widenMillis(lowBits, now) : -Infinity);
  return { sentAt: timeOf(sentAt), largeSentAt: timeOf(largeSentAt), receivedAt: timeOf(receivedAt) };
}

function decodeNeighbor({ id, trusted, clusterId, transit, choice, paths: slots }: StoredNeighbor): Neighbor {
  const paths = slots
    .filter(({ port }) => port !== 0)
    .map(({ underlay, remote, port, mtu, proven }) => ({
      underlay,
      peer: { address: remote, port },
      mtu,
      proven,
    }));
  return {
    id: id.toString("hex"),
    trusted,
    ...(clusterId !== 0 && { clusterId, transit }),
    paths,
    choice: Uint8Array.from(choice),
  };
}
