/** The dispatcher's pinned maps, typed. Every station of a node opens the same ones. */
import { closeSync, existsSync } from "node:fs";
import { join } from "node:path";
import { outerBytes } from "../../wire/ip/udp.ts";
import { native } from "../native.ts";
import {
  ADAPTATION,
  ATTACHMENT,
  COUNTERS,
  DOOR,
  FORMAT,
  GRANT_KEY,
  ID,
  LAYOUT_VERSION,
  LISTENER_KEY,
  MERGER_KEY,
  NEIGHBOR,
  ORIGIN_KEY,
  REALM_KEY,
  ROUTE,
  ROUTE_KEY,
  STATION,
  TUNNEL,
  TUNNEL_RANGE_KEY,
  UNDERLAY,
  UNDERLAY_KEY,
} from "./layout.ts";
import type { Struct, ValueOf } from "./struct.ts";

export const PIN_ROOT = "/sys/fs/bpf/aerolink";
export const PIN_FOLDER = `${PIN_ROOT}/v${LAYOUT_VERSION}`;

export class KernelMap<Key extends object, Value extends object> {
  readonly fd: number;
  readonly #key: Struct<Key>;
  readonly #value: Struct<Value>;
  readonly #copies: number;

  /** A per-CPU map has one copy of each value for every CPU. */
  constructor(path: string, key: Struct<Key>, value: Struct<Value>, copies = 1) {
    this.fd = native.bpfOpenPinned(path);
    this.#key = key;
    this.#value = value;
    this.#copies = copies;
  }

  get(key: Key): Value | undefined {
    return this.getCopies(key)[0];
  }

  getCopies(key: Key): Value[] {
    const { size } = this.#value;
    const bytes = Buffer.alloc(size * this.#copies);
    if (!native.mapLookup(this.fd, this.#key.encode(key), bytes)) return [];
    return Array.from({ length: this.#copies }, (_, i) => this.#value.decode(bytes.subarray(i * size)));
  }

  set(key: Key, value: Partial<Value>): void {
    native.mapUpdate(
      this.fd,
      this.#key.encode(key),
      Buffer.concat(new Array(this.#copies).fill(this.#value.encode(value))),
    );
  }

  delete(key: Key): void {
    native.mapDelete(this.fd, this.#key.encode(key));
  }

  deleteAll(matches: (key: Key) => boolean): void {
    for (const key of this.keys(matches)) this.delete(key);
  }

  /** Another station's deletion sends the kernel's walk back to the start, so keys can come twice. */
  keys(matches: (key: Key) => boolean): Key[] {
    const found = new Map<string, Key>();
    let [previous, next] = [Buffer.alloc(0), Buffer.alloc(this.#key.size)];
    for (
      ;
      native.mapNextKey(this.fd, previous, next);
      [previous, next] = [next, Buffer.alloc(this.#key.size)]
    ) {
      const key = this.#key.decode(next);
      if (matches(key)) found.set(next.toString("latin1"), key);
    }
    return [...found.values()];
  }

  entries(matches: (key: Key) => boolean): [Key, Value][] {
    return this.keys(matches).flatMap((key): [Key, Value][] => {
      const value = this.get(key);
      return value ? [[key, value]] : [];
    });
  }
}

/** Every entry of a map that is not kept open. */
export function readPinned<Key extends object, Value extends object>(
  path: string,
  key: Struct<Key>,
  value: Struct<Value>,
): [Key, Value][] {
  const map = new KernelMap(path, key, value);
  try {
    return map.entries(() => true);
  } finally {
    closeSync(map.fd);
  }
}

type MapOf<Key, Value> = KernelMap<ValueOf<Key> & object, ValueOf<Value> & object>;

export type StoredNeighbor = ValueOf<typeof NEIGHBOR>;

export type StoredAdaptation = ValueOf<typeof ADAPTATION>;

export interface OmniMaps {
  readonly adaptations: MapOf<typeof ID, typeof ADAPTATION>;
  /** By station: the near end of its finisher. */
  readonly finishers: MapOf<typeof ID, typeof ID>;
}

export interface FormatMaps {
  readonly formats: MapOf<typeof ID, typeof FORMAT>;
  readonly doors: MapOf<typeof LISTENER_KEY, typeof DOOR>;
  readonly tunnels: MapOf<typeof ID, typeof TUNNEL>;
  readonly ranges: MapOf<typeof TUNNEL_RANGE_KEY, typeof ID>;
}

export class KernelMaps {
  readonly #fds: number[] = [];
  #omni: OmniMaps | undefined;
  #family: FormatMaps | undefined;
  #mergers: MapOf<typeof MERGER_KEY, typeof ID> | undefined;
  readonly stations: MapOf<typeof ID, typeof STATION> = this.#open("stations", ID, STATION);
  readonly underlays: MapOf<typeof UNDERLAY_KEY, typeof UNDERLAY> = this.#open(
    "underlays",
    UNDERLAY_KEY,
    UNDERLAY,
  );
  readonly attachments: MapOf<typeof ID, typeof ATTACHMENT> = this.#open("attachments", ID, ATTACHMENT);
  readonly origins: MapOf<typeof ORIGIN_KEY, typeof ID> = this.#open("origins", ORIGIN_KEY, ID);
  readonly neighbors: MapOf<typeof ID, typeof NEIGHBOR> = this.#open("neighbors", ID, NEIGHBOR);
  readonly realms: MapOf<typeof REALM_KEY, typeof ID> = this.#open("realms", REALM_KEY, ID);
  readonly grants: MapOf<typeof GRANT_KEY, typeof ID> = this.#open("grants", GRANT_KEY, ID);
  readonly routes: MapOf<typeof ROUTE_KEY, typeof ROUTE> = this.#open("routes", ROUTE_KEY, ROUTE);
  readonly counters: MapOf<typeof ID, typeof COUNTERS> = this.#open(
    "counters",
    ID,
    COUNTERS,
    native.possibleCpus(),
  );

  /** Opened on first use: a node whose agent is yet to be upgraded does not have them. */
  get omni(): OmniMaps {
    this.#omni ??= {
      finishers: this.#open("finishers", ID, ID),
      adaptations: this.#open("adaptations", ID, ADAPTATION),
    };
    return this.#omni;
  }

  /** Nothing on such a node. */
  get mergers(): MapOf<typeof MERGER_KEY, typeof ID> | undefined {
    if (!this.#mergers && existsSync(join(PIN_FOLDER, "mergers")))
      this.#mergers = this.#open("mergers", MERGER_KEY, ID);
    return this.#mergers;
  }

  /** Those of the tunnel family. Nothing on such a node. */
  get family(): FormatMaps | undefined {
    if (
      this.#family ||
      !["formats", "doors", "tunnels", "tunnel_ranges"].every((name) => existsSync(join(PIN_FOLDER, name)))
    )
      return this.#family;
    this.#family = {
      formats: this.#open("formats", ID, FORMAT),
      doors: this.#open("doors", LISTENER_KEY, DOOR),
      tunnels: this.#open("tunnels", ID, TUNNEL),
      ranges: this.#open("tunnel_ranges", TUNNEL_RANGE_KEY, ID),
    };
    return this.#family;
  }

  /** Whether the dispatcher has been loaded on this node. It pins `READY_MARK` last. */
  static arePinned(): boolean {
    return existsSync(READY_MARK);
  }

  /** False once the pins have been removed or made anew. */
  areCurrent(): boolean {
    if (!KernelMaps.arePinned()) return false;
    const pinned = native.bpfOpenPinned(join(PIN_FOLDER, "stations"));
    try {
      return native.bpfId(pinned) === native.bpfId(this.stations.fd);
    } finally {
      closeSync(pinned);
    }
  }

  /** Works out the neighbor's `room`. TCP is steered to that, so that it fits whichever path it is moved to. */
  setNeighbor(
    number: number,
    neighbor: Partial<StoredNeighbor> & Pick<StoredNeighbor, "paths">,
    shimBytes = 0,
  ): void {
    const rooms = neighbor.paths
      .filter(({ proven, onNode }) => proven && !onNode)
      .map(({ mtu, remote }) => mtu - outerBytes({ address: remote }) - shimBytes);
    this.neighbors.set({ value: number }, { ...neighbor, room: rooms.length > 0 ? Math.min(...rooms) : 0 });
  }

  /** The station goes first, which stops its traffic in one step. */
  removeRole(port: number): void {
    const isOurs = ({ station }: { station: number }): boolean => station === port;
    this.stations.delete({ value: port });
    this.routes.deleteAll(isOurs);
    this.grants.deleteAll(({ neighbor }) => stationOfNeighbor(neighbor) === port);
    this.origins.deleteAll(isOurs);
    this.neighbors.deleteAll(({ value }) => stationOfNeighbor(value) === port);
    if (existsSync(join(PIN_FOLDER, "finishers"))) {
      this.omni.adaptations.deleteAll(({ value }) => stationOfNeighbor(value) === port);
      this.omni.finishers.delete({ value: port });
    }
    this.family?.formats.deleteAll(({ value }) => stationOfNeighbor(value) === port);
    for (const [key, door] of this.family?.doors.entries(() => true) ?? [])
      if (isOurs(door)) this.family?.doors.delete(key);
    this.mergers?.deleteAll(isOurs);
    this.realms.deleteAll(isOurs);
    this.underlays.deleteAll(isOurs);
    for (const [key, attachment] of this.attachments.entries(() => true)) {
      if (isOurs(attachment)) this.attachments.delete(key);
    }
    this.counters.delete({ value: port });
  }

  removeTunnel(device: number): void {
    const { family } = this;
    for (const [key, door] of family?.doors.entries(() => true) ?? [])
      if (door.device === device) family?.doors.delete(key);
    family?.tunnels.delete({ value: device });
    family?.ranges.deleteAll((key) => key.device === device);
  }

  close(): void {
    for (const fd of this.#fds) closeSync(fd);
  }

  #open<Key extends object, Value extends object>(
    name: string,
    key: Struct<Key>,
    value: Struct<Value>,
    copies?: number,
  ): KernelMap<Key, Value> {
    const map = new KernelMap(join(PIN_FOLDER, name), key, value, copies);
    this.#fds.push(map.fd);
    return map;
  }
}

/** An empty folder, since a BPF file system holds no plain files. */
export const READY_MARK: string = join(PIN_FOLDER, "ready");

export function stationOfNeighbor(number: number): number {
  return number >>> 16;
}

/** The clock of the dispatcher's times. */
export function monotonicMillis(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

export function toSeconds(milliseconds: number): number {
  return Math.floor(milliseconds / 1000);
}
