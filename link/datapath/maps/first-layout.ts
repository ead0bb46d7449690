/** Takes over from an agent that pinned version 1 of the maps, in which a neighbor was one endpoint. */
import { closeSync, existsSync, linkSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import {
  KernelMap,
  type KernelMaps,
  PIN_FOLDER,
  PIN_ROOT,
  readPinned,
  stationOfNeighbor,
} from "./kernel-maps.ts";
import { DSCP_SLOTS, GRANT_KEY, ID, ORIGIN_KEY, PATH, ROLES, ROUTE, ROUTE_KEY } from "./layout.ts";
import { address, flag, Struct, u8, u16, u32 } from "./struct.ts";

const FOLDER = join(PIN_ROOT, "v1");
const READY_MARK = join(FOLDER, "ready");
/**
 * Their format has not changed, so old and new programs share them while both are on the hooks. They stay
 * pinned there, so that after a rollback the replies of a Service's connections still find their way.
 */
const SHARED = ["stack_flows", "bypassed_flows"];

const OLD_STATION = new Struct("station", {
  ipv4: address,
  ipv6: address,
  defaultNeighbor: u32,
  device: u32,
  aliveAt: u32,
  role: u8,
  pairings: u8,
  optimize: flag,
  padding: u8,
});
const OLD_PATH = new Struct("path", {
  remote: address,
  local: address,
  nextHop: address,
  ifindex: u32,
  port: u16,
  mtu: u16,
  proven: flag,
  trusted: flag,
  onNode: flag,
  padding: u8,
});
const OLD_ATTACHMENT = new Struct("attachment", { station: u32, second: u32, spent: u32 });

export function hasFirstLayout(): boolean {
  return ownPins().length > 0;
}

/**
 * Call it before the dispatcher is loaded. Maps of today's layout beside whole ones of the first are
 * left from an upgrade that was cut short or rolled back, and know nothing better.
 */
export function inheritFlows(): void {
  if (!existsSync(READY_MARK)) return;
  rmSync(PIN_FOLDER, { recursive: true, force: true });
  mkdirSync(PIN_FOLDER);
  for (const name of SHARED) linkSync(join(FOLDER, name), join(PIN_FOLDER, name));
}

/** Copies the Clients' entries. Servers and Relays have theirs in memory, and write them again. */
export function inheritClients(maps: KernelMaps): void {
  if (!existsSync(READY_MARK)) return;
  const stations = new Map(
    readPinned(join(FOLDER, "stations"), ID, OLD_STATION)
      .filter(([, { role }]) => role === ROLES.client)
      .map(([{ value: port }, station]) => [port, station]),
  );
  for (const [key, old] of readPinned(join(FOLDER, "paths"), ID, OLD_PATH)) {
    if (!stations.has(stationOfNeighbor(key.value))) continue;
    const paths = [PATH.decode(PATH.encode(old))];
    maps.setNeighbor(key.value, { trusted: old.trusted, paths, choice: Buffer.alloc(DSCP_SLOTS, 1) });
  }
  for (const [key, number] of readPinned(join(FOLDER, "origins"), ORIGIN_KEY, ID)) {
    if (stations.has(key.station)) maps.origins.set(key, number);
  }
  for (const [key, route] of readPinned(join(FOLDER, "routes"), ROUTE_KEY, ROUTE)) {
    if (stations.has(key.station)) maps.routes.set(key, route);
  }
  for (const [key, usedAt] of readPinned(join(FOLDER, "grants"), GRANT_KEY, ID)) {
    if (stations.has(stationOfNeighbor(key.neighbor))) maps.grants.set(key, usedAt);
  }
  for (const [key, { station }] of readPinned(join(FOLDER, "attachments"), ID, OLD_ATTACHMENT)) {
    if (stations.has(station)) maps.attachments.set(key, { station });
  }
  for (const [port, { ipv4, ipv6, ...station }] of stations) {
    for (const own of [ipv4, ipv6]) if (own !== 0n) maps.underlays.set({ address: own, station: port }, {});
    maps.counters.set({ value: port }, {});
    maps.stations.set({ value: port }, station);
  }
}

/** Call it once no hook holds an old program. The mark goes first, so that half a folder is never read. */
export function removeFirstLayout(): void {
  for (const path of [READY_MARK, ...ownPins()]) rmSync(path, { recursive: true, force: true });
}

/** Stops an agent that is yet to be upgraded from forwarding for a Server or Relay that has been. */
export function leaveFirstLayout(port: number): void {
  if (!existsSync(READY_MARK)) return;
  const stations = new KernelMap(join(FOLDER, "stations"), ID, OLD_STATION);
  stations.delete({ value: port });
  closeSync(stations.fd);
}

function ownPins(): string[] {
  const names = existsSync(FOLDER) ? readdirSync(FOLDER) : [];
  return names.filter((name) => !SHARED.includes(name)).map((name) => join(FOLDER, name));
}
