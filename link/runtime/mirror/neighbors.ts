/** One station's neighbors as the dispatcher stores them: by number, with the way that each path takes. */
import { isDeepStrictEqual } from "node:util";
import { type KernelMaps, rolePortOfNeighbor, type StoredNeighbor } from "../../datapath/maps/kernel-maps.ts";
import type { Neighbor, Path } from "../../protocol/neighbor/neighbor.ts";
import type { RouteLookup, UnderlayRoutes } from "../../underlay/ip/underlay-routes.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Endpoint, sameEndpoint } from "../../wire/ip/address.ts";
import { decodeAdaptation, encodeAdaptation, OAL_SHIM_BYTES } from "./adaptations.ts";
import { encodeFormat } from "./formats.ts";

/** Applies a change to the maps, if there are any, and sees to its failure. */
export type MapWriter = (change: (maps: KernelMaps) => void) => void;

interface Known {
  readonly number: number;
  neighbor: Neighbor;
  /** Of its paths, as last written. */
  ways: readonly RouteLookup[];
  hasFormat?: boolean;
}

const NEIGHBORS_PER_ROLE = 0xffff;

export class KernelNeighbors {
  readonly #port: number;
  readonly #routes: Pick<UnderlayRoutes, "to">;
  readonly #write: MapWriter;
  readonly #byId = new Map<NodeId, Known>();
  readonly #byNumber = new Map<number, Known>();
  #lastSerial = 0;
  /** Set before the first use. */
  isOmni = false;
  /** What the link's `encapsulation` puts after the UDP header. */
  shimBytes = 0;

  constructor(port: number, routes: Pick<UnderlayRoutes, "to">, write: MapWriter) {
    this.#port = port;
    this.#routes = routes;
    this.#write = write;
  }

  load(maps: KernelMaps): Neighbor[] {
    // A format is agreed anew after a restart, and meanwhile the link's own does as well.
    maps.formats.deleteAll(({ value }) => rolePortOfNeighbor(value) === this.#port);
    const stored = maps.neighbors.entries(({ value }) => rolePortOfNeighbor(value) === this.#port);
    return stored.map(([key, value]) => {
      const vectors = this.isOmni && decodeAdaptation(maps.adaptations.get(key));
      return this.#add(key.value, { ...decodeNeighbor(value), ...vectors }).neighbor;
    });
  }

  /** 0 if there is no such neighbor. */
  numberOf(id: NodeId | undefined): number {
    return (id !== undefined && this.#byId.get(id)?.number) || 0;
  }

  idOf(number: number): NodeId | undefined {
    return this.#byNumber.get(number)?.neighbor.id;
  }

  set(neighbor: Neighbor): void {
    const known = this.#byId.get(neighbor.id) ?? this.#add(this.#newNumber(), neighbor);
    const gone = known.neighbor.paths.filter(
      (old) => !neighbor.paths.some(({ peer }) => sameEndpoint(peer, old.peer)),
    );
    known.neighbor = neighbor;
    this.#store(known);
    this.#deleteOrigins(gone);
  }

  rename(from: NodeId, to: NodeId): void {
    const known = this.#byId.get(from);
    if (!known) return;
    this.#byId.delete(from);
    this.#byId.set(to, known);
    this.set({ ...known.neighbor, id: to });
  }

  delete(id: NodeId): void {
    const known = this.#byId.get(id);
    if (!known) return;
    this.#byId.delete(id);
    this.#byNumber.delete(known.number);
    this.#deleteOrigins(known.neighbor.paths);
    this.#write((maps) => maps.neighbors.delete({ value: known.number }));
    if (known.hasFormat) this.#write((maps) => maps.formats.delete({ value: known.number }));
    if (this.isOmni) this.#write((maps) => maps.adaptations.delete({ value: known.number }));
  }

  /** Writes again those whose paths now leave another way, or all of them. */
  refresh(all: boolean): void {
    for (const known of this.#byId.values()) {
      if (all || !isDeepStrictEqual(this.#waysOf(known), known.ways)) this.#store(known);
    }
  }

  #add(number: number, neighbor: Neighbor): Known {
    const known = { number, neighbor, ways: [] };
    this.#byId.set(neighbor.id, known);
    this.#byNumber.set(number, known);
    return known;
  }

  #waysOf({ neighbor }: Known): RouteLookup[] {
    return neighbor.paths.map(({ underlay, peer }) => this.#routes.to(underlay, peer.address));
  }

  #store(known: Known): void {
    const { id, trusted, clusterId, transit, paths, choice, format } = known.neighbor;
    this.#write((maps) => {
      const ways = this.#waysOf(known);
      const stored = {
        id: Buffer.from(id, "hex"),
        trusted,
        clusterId,
        transit,
        choice: Buffer.from(choice),
        paths: paths.map((path, index) => encodePath(path, ways[index])),
      };
      maps.setNeighbor(known.number, stored, this.isOmni ? OAL_SHIM_BYTES : this.shimBytes);
      if (format) maps.formats.set({ value: known.number }, encodeFormat(format, this.shimBytes));
      else if (known.hasFormat) maps.formats.delete({ value: known.number });
      known.hasFormat = format !== undefined;
      if (this.isOmni) maps.adaptations.set({ value: known.number }, encodeAdaptation(known.neighbor));
      for (const { peer } of paths) maps.origins.set(this.#originKey(peer), { value: known.number });
      known.ways = ways;
    });
  }

  #deleteOrigins(paths: readonly Path[]): void {
    for (const { peer } of paths) this.#write((maps) => maps.origins.delete(this.#originKey(peer)));
  }

  #originKey({ address, port }: Endpoint): Endpoint & { rolePort: number } {
    return { address, port, rolePort: this.#port };
  }

  /** Numbers go round, so that one is not reused while a packet may still be following it. */
  #newNumber(): number {
    for (let tries = 0; tries < NEIGHBORS_PER_ROLE; tries++) {
      this.#lastSerial = (this.#lastSerial % NEIGHBORS_PER_ROLE) + 1;
      const number = this.#port * 0x10000 + this.#lastSerial;
      if (!this.#byNumber.has(number)) return number;
    }
    throw new Error(`a station can have at most ${NEIGHBORS_PER_ROLE} neighbors`);
  }
}

export function encodePath(
  { underlay, peer, mtu, proven }: Path,
  way: RouteLookup | undefined,
): StoredNeighbor["paths"][number] {
  const route = way?.kind === "route" ? way : undefined;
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
