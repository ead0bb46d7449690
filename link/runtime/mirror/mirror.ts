import type { Via } from "../../core/datagram.ts";
import type { Millis } from "../../core/timers.ts";
import { monotonicMillis, toSeconds } from "../../datapath/clock.ts";
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import {
  type CLUSTER_RANGE_KEY,
  type GRANT_KEY,
  PROTOCOLS,
  ROLE_KINDS,
  type ROUTE_KEY,
} from "../../datapath/maps/layout.ts";
import type { ValueOf } from "../../datapath/maps/struct.ts";
import type {
  ForwardingTable,
  Grant,
  Route,
  RouteUse,
  TableContents,
  TableMirror,
} from "../../protocol/forwarding/forwarding-table.ts";
import type { PathUse } from "../../protocol/forwarding/path-use.ts";
import type { Neighbor, Path } from "../../protocol/neighbor/neighbor.ts";
import type { UnderlayRoutes } from "../../underlay/ip/underlay-routes.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, type Prefix, prefixKey } from "../../wire/ip/address.ts";
import type { FormMirror, FormSupport } from "./forms.ts";
import { KernelNeighbors } from "./neighbors.ts";
import { decodeRoute, encodeRoute } from "./routes.ts";

/** An address at which the role receives, and the device that has it. */
export interface Receiver {
  readonly address: Address;
  readonly ifindex: number;
  readonly encrypted: boolean;
}

export interface RoleTraits {
  readonly role: keyof typeof ROLE_KINDS;
  readonly pairings: number;
  readonly optimize: boolean;
  /** A Client's TAP device. */
  readonly device: number;
}

/** The bits that precede the address in the keys of the two LPM tries. */
const KEY_BITS = { route: 32, clusterRange: 64 } as const;

/**
 * A KernelMirror copies one role's forwarding table into the dispatcher's eBPF maps, change by change. The maps
 * outlive the process, so it also reads the table back from them after a restart.
 */
export class KernelMirror implements TableMirror {
  readonly #port: number;
  readonly #onError: (error: unknown) => void;
  readonly #neighbors: KernelNeighbors;
  readonly #clusterPrefixes = new Map<number, readonly Prefix[]>();
  #maps: KernelMaps | undefined;
  #traits: RoleTraits | undefined;
  #receivers: readonly Receiver[] = [];
  #protocol = 0;
  #defaultNeighbor = 0;
  #incomplete = false;

  /** Without maps, it only remembers. A write that fails goes to `onError`, and `maintain` tries again. */
  constructor(port: number, routes: Pick<UnderlayRoutes, "to">, onError: (error: unknown) => void) {
    this.#port = port;
    this.#onError = onError;
    this.#neighbors = new KernelNeighbors(port, routes, (change) => this.#write(change));
  }

  get maps(): KernelMaps | undefined {
    return this.#maps;
  }

  /** Starts on maps that may hold this role's entries from before, and returns those. */
  load(
    maps: KernelMaps | undefined,
    role: RoleTraits["role"],
    protocol: keyof typeof PROTOCOLS = "aero",
  ): TableContents {
    this.#protocol = PROTOCOLS[protocol];
    this.#neighbors.isOmni = protocol === "omni";
    const port = this.#port;
    const entry = maps?.roles.get({ value: port });
    this.#maps = maps;
    if (!maps || entry?.kind !== ROLE_KINDS[role] || entry.protocol !== this.#protocol) {
      maps?.removeRole(port);
      return {
        neighbors: [],
        routes: [],
        grants: [],
        clusterPrefixes: new Map(),
        defaultNeighbor: undefined,
      };
    }

    const neighbors = this.#neighbors.load(maps);
    const idOf = (number: number): NodeId | undefined => this.#neighbors.idOf(number);
    const ranges = maps.clusterRanges.keys((key) => key.rolePort === port);
    for (const [clusterId, keys] of Map.groupBy(ranges, (key) => key.clusterId)) {
      this.#clusterPrefixes.set(
        clusterId,
        keys.map(({ address, bits }) => ({ address, length: bits - KEY_BITS.clusterRange })),
      );
    }
    this.#defaultNeighbor = entry.defaultNeighbor;
    return {
      neighbors,
      routes: maps.routes
        .entries((key) => key.rolePort === port)
        .flatMap(([, stored]) => decodeRoute(stored, idOf(stored.neighbor)) ?? []),
      grants: maps.grants.keys().flatMap(({ source, length, neighbor: number }) => {
        const neighbor = idOf(number);
        return neighbor ? { source: { address: source, length }, neighbor } : [];
      }),
      clusterPrefixes: new Map(this.#clusterPrefixes),
      defaultNeighbor: idOf(entry.defaultNeighbor),
    };
  }

  /** Moves to other maps, or to none. The next `maintain` fills them. */
  replace(maps: KernelMaps | undefined): void {
    this.#maps = maps;
    this.#write((fresh) => fresh.removeRole(this.#port));
    this.#incomplete = true;
  }

  /** Call it when the role's addresses, or the underlay routes to its neighbors, have changed. */
  followUnderlays(receivers: readonly Receiver[]): void {
    this.#receivers = receivers;
    this.#writeReceivers();
    this.#neighbors.refresh(false);
  }

  /** Clamps TCP's MSS to leave this much room on every path, so that a connection still fits once it turns direct. */
  leaveRoom(shimBytes: number): void {
    if (shimBytes === this.#neighbors.shimBytes) return;
    this.#neighbors.shimBytes = shimBytes;
    this.#neighbors.refresh(true);
  }

  /** Renews the role's `aliveAt`, and rewrites everything if a write has failed. */
  maintain(table: ForwardingTable, traits: RoleTraits): void {
    this.#traits = traits;
    if (this.#incomplete && this.#maps) {
      this.#incomplete = false;
      const now = monotonicMillis();
      this.#writeReceivers();
      this.#neighbors.refresh(true);
      for (const [clusterId, prefixes] of this.#clusterPrefixes) this.setClusterPrefixes(clusterId, prefixes);
      for (const route of table.routes()) this.setRoute(route, { forwardedAt: now, acceptedAt: now });
      for (const grant of table.grants()) this.setGrant(grant);
    }
    this.#write(({ counters }) => {
      if (!counters.get({ value: this.#port })) counters.set({ value: this.#port }, {});
    });
    this.#writeRole();
  }

  setNeighbor(neighbor: Neighbor): void {
    this.#neighbors.set(neighbor);
  }

  deleteNeighbor(id: NodeId): void {
    this.#neighbors.delete(id);
  }

  setDefault(id: NodeId): void {
    this.#defaultNeighbor = this.#neighbors.numberOf(id);
    this.#writeRole();
  }

  setClusterPrefixes(clusterId: number, prefixes: readonly Prefix[]): void {
    const kept = new Set(prefixes.map(prefixKey));
    const gone = this.#clusterPrefixes.get(clusterId)?.filter((prefix) => !kept.has(prefixKey(prefix))) ?? [];
    if (prefixes.length > 0) this.#clusterPrefixes.set(clusterId, prefixes);
    else this.#clusterPrefixes.delete(clusterId);
    for (const prefix of prefixes)
      this.#write((maps) => maps.clusterRanges.set(this.#clusterRangeKey(clusterId, prefix), {}));
    for (const prefix of gone)
      this.#write((maps) => maps.clusterRanges.delete(this.#clusterRangeKey(clusterId, prefix)));
  }

  setRoute(route: Route, use: RouteUse): void {
    const value = encodeRoute(route, use, (id) => this.#neighbors.numberOf(id));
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

  /** Nothing if the kernel keeps no record of the path. It records no hop between two roles of this node. */
  pathUse(id: NodeId, via: Via): PathUse | undefined {
    return this.#neighbors.pathUse(id, via);
  }

  /** The path that the programs name by a neighbor's number and a slot. */
  pathAt(number: number, slot: number): { neighbor: Neighbor; path: Path } | undefined {
    return this.#neighbors.pathAt(number, slot);
  }

  /** 0 if there is no such neighbor. */
  numberOf(id: NodeId): number {
    return this.#neighbors.numberOf(id);
  }

  /** Starts or ends the keeping of a Client's forms, or rewrites them after a change of what `support` answers. */
  supportForms(support: FormSupport): void {
    this.forms.support = support;
    this.#neighbors.refresh(true);
    this.forms.sweep();
  }

  get forms(): FormMirror {
    return this.#neighbors.forms;
  }

  #writeReceivers(): void {
    const rolePort = this.#port;
    const wanted = new Set(this.#receivers.map(({ address }) => address));
    this.#write(({ underlays }) => {
      underlays.deleteAll((key) => key.rolePort === rolePort && !wanted.has(key.address));
      for (const { address, ...device } of this.#receivers) underlays.set({ address, rolePort }, device);
    });
  }

  #writeRole(): void {
    if (!this.#traits) return;
    const entry = {
      ...this.#traits,
      kind: ROLE_KINDS[this.#traits.role],
      protocol: this.#protocol,
      defaultNeighbor: this.#defaultNeighbor,
      aliveAt: toSeconds(monotonicMillis()),
    };
    this.#write((maps) => maps.roles.set({ value: this.#port }, entry));
  }

  #write(change: (maps: KernelMaps) => void): void {
    try {
      if (this.#maps) change(this.#maps);
    } catch (error) {
      if (!this.#incomplete) this.#onError(error);
      this.#incomplete = true;
    }
  }

  #routeKey({ address, length }: Prefix): ValueOf<typeof ROUTE_KEY> {
    return { bits: KEY_BITS.route + length, rolePort: this.#port, address };
  }

  #clusterRangeKey(clusterId: number, { address, length }: Prefix): ValueOf<typeof CLUSTER_RANGE_KEY> {
    return { bits: KEY_BITS.clusterRange + length, rolePort: this.#port, clusterId, address };
  }

  #grantKey({ source, neighbor }: Grant): ValueOf<typeof GRANT_KEY> {
    return { source: source.address, length: source.length, neighbor: this.#neighbors.numberOf(neighbor) };
  }
}
