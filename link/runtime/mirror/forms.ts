import { isDeepStrictEqual } from "node:util";
import {
  type KernelMaps,
  type MapWriter,
  type PlainOrigin,
  type PlainSenderKey,
  rolePortOfNeighbor,
  type StoredNeighbor,
} from "../../datapath/maps/kernel-maps.ts";
import { FAMILY_BITS, type NEIGHBOR_FORMS } from "../../datapath/maps/layout.ts";
import type { ValueOf } from "../../datapath/maps/struct.ts";
import { formsOn, isInfraNeighbor, type Neighbor, type Path } from "../../protocol/neighbor/neighbor.ts";
import type { RouteLookup, UnderlayRoute } from "../../underlay/ip/underlay-routes.ts";
import { type Address, FAMILIES, type Family } from "../../wire/ip/address.ts";
import { isInnerAddress } from "../../wire/wireguard-addressing.ts";

type StoredPath = ValueOf<typeof NEIGHBOR_FORMS>["paths"][number];

/** The addresses of a frame to a neighbor on our subnet. `theirs` is unset while ARP or ND has no answer. */
export interface Macs {
  readonly ours: Buffer;
  readonly theirs?: Buffer;
}

/** What the node can do for a Client's forms. */
export interface FormSupport {
  /** Whether the link has any form. */
  readonly isOn: boolean;
  /** Returns the reason if nothing can go to the peer, or come from it, without a tunnel. */
  macsFor(route: UnderlayRoute, peer: Address): Macs | string;
}

/** One path that can have a form. It has a `problem` if the plain one is not among them. */
interface PathEntry extends StoredPath {
  readonly problem?: string;
}

interface Entry {
  /** By slot. */
  readonly paths: readonly (PathEntry | undefined)[];
  /** What they were made from. Unset in an entry from before a restart. */
  readonly source?: { readonly neighbor: Neighbor; readonly routes: readonly RouteLookup[] };
}

const MAC_BYTES = 6;
const NO_MACS = Buffer.alloc(2 * MAC_BYTES);
const UNUSED: StoredPath = { remote: 0n, ifindex: 0, macs: NO_MACS, plain: 0, vxlan: 0, padding: 0 };

/**
 * A FormMirror writes to the dispatcher's maps which forms a Client sends on each path, and by which MAC address it
 * knows each neighbor that may send with no tunnel.
 */
export class FormMirror {
  /** While it is unset, the maps keep what they had before a restart. A Server or Relay never has it. */
  support: FormSupport | undefined;
  readonly #port: number;
  readonly #write: MapWriter;
  readonly #entries = new Map<number, Entry>();
  /** By `senderId`, the numbers of the neighbors that have that MAC address. It identifies a neighbor only if there is one. */
  readonly #owners = new Map<string, Set<number>>();

  constructor(port: number, write: MapWriter) {
    this.#port = port;
    this.#write = write;
  }

  /** Returns what was proven before a restart. The kernel has gone on sending that. */
  load(maps: KernelMaps, number: number, neighbor: StoredNeighbor): Pick<Neighbor, "forms"> {
    const stored = maps.forms()?.get({ value: number })?.paths;
    if (!stored) return {};
    const paths = neighbor.paths.map(({ remote, ifindex }, slot) => {
      const path = stored[slot];
      if (!path?.ifindex || path.ifindex !== ifindex || path.remote !== remote) return undefined;
      return path.macs.equals(NO_MACS) ? { ...path, problem: "its MAC address is not known" } : path;
    });
    this.#entries.set(number, { paths });
    const forms = neighbor.paths.flatMap(({ underlay, remote, port }, slot) => {
      const { plain, vxlan } = paths[slot] ?? UNUSED;
      const via = { underlay, peer: { address: remote, port } };
      return plain || vxlan ? { ...via, plain: familiesIn(plain), vxlan: familiesIn(vxlan) } : [];
    });
    return forms.length > 0 ? { forms } : {};
  }

  store(number: number, neighbor: Neighbor, routes: readonly RouteLookup[]): void {
    if (!this.support) return;
    const before = this.#entries.get(number)?.paths ?? [];
    const paths = neighbor.paths.map((path, slot) => this.#describe(neighbor, path, routes[slot], before));
    if (!paths.some(Boolean)) return void this.delete(number);
    this.#entries.set(number, { paths, source: { neighbor, routes } });
    this.#write((maps) => maps.forms()?.set({ value: number }, { paths: paths.map((it) => it ?? UNUSED) }));
    this.#moveSenders(number, before, paths);
  }

  delete(number: number): void {
    const entry = this.#entries.get(number);
    if (!entry) return;
    this.#entries.delete(number);
    this.#write((maps) => maps.forms()?.delete({ value: number }));
    this.#moveSenders(number, entry.paths, []);
  }

  /** ARP or ND has this MAC address for an address on that device. */
  resolved(ifindex: number, address: Address, mac: Buffer): void {
    const isOutdated = (path: PathEntry | undefined): boolean =>
      path?.remote === address && path.ifindex === ifindex && !senderKey(path).mac.equals(mac);
    for (const [number, { paths, source }] of this.#entries)
      if (source && paths.some(isOutdated)) this.store(number, source.neighbor, source.routes);
  }

  /** Removes what an earlier process has left of neighbors and addresses that we do not know. */
  sweep(): void {
    this.#write((maps) => {
      maps
        .forms()
        ?.deleteAll(({ value }) => rolePortOfNeighbor(value) === this.#port && !this.#entries.has(value));
      for (const key of maps.plainSenders()?.keys() ?? [])
        if (!this.#owners.has(senderId(key))) maps.setPlainOrigin(key, this.#port, undefined);
    });
  }

  canHaveForms(number: number, slot: number): boolean {
    return this.#entries.get(number)?.paths[slot] !== undefined;
  }

  /** For a path that `canHaveForms`. */
  whyNotPlain(number: number, slot: number): string | undefined {
    const path = this.#entries.get(number)?.paths[slot];
    if (!path || path.problem) return path?.problem;
    const isShared = (this.#owners.get(senderId(senderKey(path)))?.size ?? 0) > 1;
    return isShared ? "another neighbor has the same MAC address" : undefined;
  }

  #describe(
    neighbor: Neighbor,
    path: Path,
    route: RouteLookup | undefined,
    before: Entry["paths"],
  ): PathEntry | undefined {
    const { address: remote, port } = path.peer;
    const isToClient = port === this.#port && !isInfraNeighbor(neighbor);
    if (!this.support?.isOn || !isToClient || isInnerAddress(remote) || route?.kind !== "route")
      return undefined;
    if (!route.link?.ethernet && !route.link?.bare) return undefined;

    const proven = formsOn(neighbor, path);
    if (proven?.isShared) return undefined;
    const common = { ...UNUSED, remote, ifindex: route.link.index, vxlan: maskOf(proven?.vxlan) };
    const macs = this.support.macsFor(route, remote);
    if (typeof macs === "string") return { ...common, problem: macs };
    // The kernel forgets an entry that its own stack does not use, however much the dispatcher sends there.
    const last = before.find((it) => it?.remote === remote && it.ifindex === common.ifindex && !it.problem);
    const theirs = macs.theirs ?? (last && senderKey(last).mac);
    if (!theirs) return { ...common, problem: "its MAC address is not known" };
    return { ...common, macs: Buffer.concat([theirs, macs.ours]), plain: maskOf(proven?.plain) };
  }

  #moveSenders(number: number, before: Entry["paths"], after: Entry["paths"]): void {
    const [old, current] = [sendersOf(before), sendersOf(after)];
    for (const [id, key] of new Map([...old, ...current])) {
      const owners = this.#owners.get(id) ?? new Set();
      if (current.has(id)) owners.add(number);
      else owners.delete(number);
      if (owners.size > 0) this.#owners.set(id, owners);
      else this.#owners.delete(id);
      const [only] = owners.size === 1 ? owners : [];
      this.#write((maps) =>
        maps.setPlainOrigin(key, this.#port, only ? this.#originOf(only, key) : undefined),
      );
    }
  }

  #originOf(neighbor: number, key: PlainSenderKey): PlainOrigin {
    const paths = this.#entries.get(neighbor)?.paths ?? [];
    const [slot = 0, ...others] = paths.flatMap((it, index) =>
      it && isDeepStrictEqual(senderKey(it), key) ? index : [],
    );
    return { neighbor, slot, otherSlots: others.reduce((mask, it) => mask | (1 << it), 0), padding: 0 };
  }
}

function sendersOf(paths: Entry["paths"]): Map<string, PlainSenderKey> {
  const keys = paths.flatMap((path) => (path && !path.problem ? senderKey(path) : []));
  return new Map(keys.map((key) => [senderId(key), key]));
}

function senderKey({ ifindex, macs }: StoredPath): PlainSenderKey {
  return { ifindex, mac: macs.subarray(0, MAC_BYTES), padding: 0 };
}

function senderId({ ifindex, mac }: PlainSenderKey): string {
  return `${ifindex} ${mac.toString("hex")}`;
}

function maskOf(families: readonly Family[] = []): number {
  return families.reduce((mask: number, family) => mask | FAMILY_BITS[family], 0);
}

function familiesIn(mask: number): Family[] {
  return FAMILIES.filter((family) => mask & FAMILY_BITS[family]);
}
