/** The dispatcher's pinned maps, typed. Every station of a node opens the same ones. */
import { closeSync, existsSync } from "node:fs";
import { join } from "node:path";
import {
  ATTACHMENT,
  COUNTERS,
  GRANT_KEY,
  ID,
  LAYOUT_VERSION,
  ORIGIN_KEY,
  PATH,
  ROUTE,
  ROUTE_KEY,
  STATION,
} from "./layout.ts";
import { native } from "./native.ts";
import type { Struct, ValueOf } from "./struct.ts";

export const PIN_FOLDER = `/sys/fs/bpf/aerolink/v${LAYOUT_VERSION}`;

export class KernelMap<Key extends object, Value extends object> {
  readonly fd: number;
  readonly #key: Struct<Key>;
  readonly #value: Struct<Value>;
  readonly #copies: number;

  /** A per-CPU map has one copy of each value for every CPU. */
  constructor(name: string, key: Struct<Key>, value: Struct<Value>, copies = 1) {
    this.fd = native.bpfOpenPinned(join(PIN_FOLDER, name));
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

type MapOf<Key, Value> = KernelMap<ValueOf<Key> & object, ValueOf<Value> & object>;

export class KernelMaps {
  readonly stations: MapOf<typeof ID, typeof STATION> = new KernelMap("stations", ID, STATION);
  readonly attachments: MapOf<typeof ID, typeof ATTACHMENT> = new KernelMap("attachments", ID, ATTACHMENT);
  readonly origins: MapOf<typeof ORIGIN_KEY, typeof ID> = new KernelMap("origins", ORIGIN_KEY, ID);
  readonly paths: MapOf<typeof ID, typeof PATH> = new KernelMap("paths", ID, PATH);
  readonly grants: MapOf<typeof GRANT_KEY, typeof ID> = new KernelMap("grants", GRANT_KEY, ID);
  readonly routes: MapOf<typeof ROUTE_KEY, typeof ROUTE> = new KernelMap("routes", ROUTE_KEY, ROUTE);
  readonly counters: MapOf<typeof ID, typeof COUNTERS> = new KernelMap(
    "counters",
    ID,
    COUNTERS,
    native.possibleCpus(),
  );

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

  /** The station goes first, which stops its traffic in one step. */
  removeStation(port: number): void {
    this.stations.delete({ value: port });
    for (const key of this.routes.keys(({ station }) => station === port)) this.routes.delete(key);
    for (const key of this.grants.keys(({ path }) => stationOfPath(path) === port)) this.grants.delete(key);
    for (const key of this.origins.keys(({ station }) => station === port)) this.origins.delete(key);
    for (const key of this.paths.keys(({ value }) => stationOfPath(value) === port)) this.paths.delete(key);
    for (const [key, { station }] of this.attachments.entries(() => true)) {
      if (station === port) this.attachments.delete(key);
    }
    this.counters.delete({ value: port });
  }

  close(): void {
    const { stations, attachments, origins, paths, grants, routes, counters } = this;
    for (const { fd } of [stations, attachments, origins, paths, grants, routes, counters]) closeSync(fd);
  }
}

/** An empty folder, since a BPF file system holds no plain files. */
export const READY_MARK: string = join(PIN_FOLDER, "ready");

export function stationOfPath(id: number): number {
  return id >>> 16;
}

/** The clock of the dispatcher's times. */
export function monotonicMillis(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

export function toSeconds(milliseconds: number): number {
  return Math.floor(milliseconds / 1000);
}
