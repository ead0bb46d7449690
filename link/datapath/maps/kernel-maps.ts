import { existsSync } from "node:fs";
import { outerBytes } from "../../wire/ip/udp.ts";
import { native } from "../native.ts";
import { KernelMap } from "./kernel-map.ts";
import {
  ACTIVITY,
  ADAPTATION,
  ALLOWED_IP,
  ALLOWED_IP_KEY,
  ATTACHMENT,
  BARE_SOURCE_KEY,
  CLUSTER_RANGE_KEY,
  COUNTERS,
  FORMAT,
  GRANT_KEY,
  GRO_DEVICE_KEY,
  ID,
  LISTENER,
  LISTENER_KEY,
  NEIGHBOR,
  NEIGHBOR_FORMS,
  ORIGIN_KEY,
  PLAIN_SENDER,
  PLAIN_SENDER_KEY,
  ROLE,
  ROUTE,
  ROUTE_KEY,
  SPLITTER,
  TUNNEL,
  TUNNEL_RANGE_KEY,
  UNDERLAY,
  UNDERLAY_KEY,
} from "./layout.ts";
import { pinPath, READY_MARK } from "./pins.ts";
import type { Struct, ValueOf } from "./struct.ts";

export type StoredNeighbor = ValueOf<typeof NEIGHBOR>;
export type PlainSenderKey = ValueOf<typeof PLAIN_SENDER_KEY>;
export type PlainOrigin = ValueOf<typeof PLAIN_SENDER>["links"][number];
export type StoredAdaptation = ValueOf<typeof ADAPTATION>;

/** Applies a change to the maps, if there are any, and handles its failure. */
export type MapWriter = (change: (maps: KernelMaps) => void) => void;

/**
 * KernelMaps holds the dispatcher's pinned maps open. Every role on a node opens the same maps, and writes only
 * the entries that carry its own UDP port. layout.ts says what each key and value means.
 */
export class KernelMaps {
  readonly #opened = new DisposableStack();
  readonly roles = this.#open("roles", ID, ROLE);
  readonly underlays = this.#open("underlays", UNDERLAY_KEY, UNDERLAY);
  readonly attachments = this.#open("attachments", ID, ATTACHMENT);
  readonly origins = this.#open("origins", ORIGIN_KEY, ID);
  readonly neighbors = this.#open("neighbors", ID, NEIGHBOR);
  readonly clusterRanges = this.#open("cluster_ranges", CLUSTER_RANGE_KEY, ID);
  readonly grants = this.#open("grants", GRANT_KEY, ID);
  readonly routes = this.#open("routes", ROUTE_KEY, ROUTE);
  readonly adaptations = this.#open("adaptations", ID, ADAPTATION);
  /** Maps the port of an OMNI link's Client to the entry end of its segmentation device. */
  readonly segmentationDevices = this.#open("segmentation_devices", ID, ID);
  readonly groDevices = this.#open("gro_devices", GRO_DEVICE_KEY, ID);
  readonly formats = this.#open("formats", ID, FORMAT);
  readonly listeners = this.#open("listeners", LISTENER_KEY, LISTENER);
  readonly tunnels = this.#open("tunnels", ID, TUNNEL);
  readonly tunnelRanges = this.#open("tunnel_ranges", TUNNEL_RANGE_KEY, ID);
  readonly counters = this.#open("counters", ID, COUNTERS, native.possibleCpus());

  /** These give nothing while the node's agent is of a version without them. */
  readonly activities = this.#openOncePinned("activities", ID, ACTIVITY);
  readonly allowedIps = this.#openOncePinned("allowed_ips", ALLOWED_IP_KEY, ALLOWED_IP);
  readonly bareSources = this.#openOncePinned("bare_sources", BARE_SOURCE_KEY, ID);
  readonly forms = this.#openOncePinned("forms", ID, NEIGHBOR_FORMS);
  readonly plainSenders = this.#openOncePinned("plain_senders", PLAIN_SENDER_KEY, PLAIN_SENDER);
  /** Maps the port of a Client that takes VXLAN framing to its VXLAN device. */
  readonly vxlanDevices = this.#openOncePinned("vxlan_devices", ID, ID);
  readonly splitters = this.#openOncePinned("splitters", ID, SPLITTER);
  readonly slowPathWritten = this.#openOncePinned("slow_path_written", ID, ID);
  readonly slowPathRead = this.#openOncePinned("slow_path_read", ID, ID);

  /** Whether the agent has loaded the dispatcher on this node. */
  static arePinned(): boolean {
    return existsSync(READY_MARK);
  }

  /** False once the pins have been removed or replaced. */
  areCurrent(): boolean {
    if (!KernelMaps.arePinned()) return false;
    using pinned = new KernelMap(pinPath("roles"), ID, ROLE);
    return native.bpfId(pinned.fd) === native.bpfId(this.roles.fd);
  }

  /** Also computes the neighbor's `room`. TCP's MSS is clamped to that, so a connection fits any path that it is moved to. */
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

  /** Says which of this Client's neighbors has the MAC address, and keeps what the Clients of other links have said. */
  setPlainOrigin(key: PlainSenderKey, port: number, origin: PlainOrigin | undefined): void {
    const senders = this.plainSenders();
    const stored = senders?.get(key)?.links.filter(({ neighbor }) => neighbor !== 0) ?? [];
    const links = stored.filter(({ neighbor }) => rolePortOfNeighbor(neighbor) !== port);
    if (origin) senders?.set(key, { links: [...links, origin] });
    else if (links.length === 0) senders?.delete(key);
    else if (links.length < stored.length) senders?.set(key, { links });
  }

  /** The role's own entry goes first, which stops its traffic in one step. */
  removeRole(port: number): void {
    const isOurs = ({ rolePort }: { rolePort: number }): boolean => rolePort === port;
    const isOurNeighbor = ({ value }: { value: number }): boolean => rolePortOfNeighbor(value) === port;
    this.roles.delete({ value: port });
    this.routes.deleteAll(isOurs);
    this.grants.deleteAll(({ neighbor }) => rolePortOfNeighbor(neighbor) === port);
    this.origins.deleteAll(isOurs);
    this.allowedIps()?.deleteByValue(isOurs);
    this.bareSources()?.deleteAll(isOurs);
    this.neighbors.deleteAll(isOurNeighbor);
    this.activities()?.deleteAll(isOurNeighbor);
    this.forms()?.deleteAll(isOurNeighbor);
    for (const key of this.plainSenders()?.keys() ?? []) this.setPlainOrigin(key, port, undefined);
    this.splitters()?.delete({ value: port });
    this.vxlanDevices()?.delete({ value: port });
    this.adaptations.deleteAll(isOurNeighbor);
    this.segmentationDevices.delete({ value: port });
    this.formats.deleteAll(isOurNeighbor);
    this.listeners.deleteByValue(isOurs);
    this.groDevices.deleteAll(isOurs);
    this.clusterRanges.deleteAll(isOurs);
    this.underlays.deleteAll(isOurs);
    this.attachments.deleteByValue(isOurs);
    for (const map of [this.slowPathRead(), this.slowPathWritten()]) map?.delete({ value: port });
    this.counters.delete({ value: port });
  }

  removeTunnel(device: number): void {
    this.listeners.deleteByValue((listener) => listener.device === device);
    this.tunnels.delete({ value: device });
    this.tunnelRanges.deleteAll((key) => key.device === device);
  }

  close(): void {
    this.#opened.dispose();
  }

  #open<Key extends object, Value extends object>(
    name: string,
    key: Struct<Key>,
    value: Struct<Value>,
    copies?: number,
  ): KernelMap<Key, Value> {
    return this.#opened.use(new KernelMap(pinPath(name), key, value, copies));
  }

  #openOncePinned<Key extends object, Value extends object>(
    name: string,
    key: Struct<Key>,
    value: Struct<Value>,
  ): () => KernelMap<Key, Value> | undefined {
    let map: KernelMap<Key, Value> | undefined;
    return () => {
      if (!map && existsSync(pinPath(name))) map = this.#open(name, key, value);
      return map;
    };
  }
}

/** A neighbor's number has the port of the role that knows it in its high 16 bits. */
export function rolePortOfNeighbor(number: number): number {
  return number >>> 16;
}
