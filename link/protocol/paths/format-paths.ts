/**
 * A link's `encapsulation`, at a Client. A neighbor's direct data takes that format only while probes in that
 * format are answered, on every path in use. So both ends have it, with the same options, and nothing between
 * them stops it. Any other time the data takes the link's own format, and a change loses nothing.
 */
import { isDeepStrictEqual } from "node:util";
import { MAX_RETRY, NONCE_BYTES } from "../../core/constants.ts";
import type { Datagram } from "../../core/datagram.ts";
import { type Via, viaKey } from "../../core/datagram.ts";
import type { Millis, Timer } from "../../core/timers.ts";
import type { Conduit } from "../../encap/conduit.ts";
import { openConduit } from "../../encap/table.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type EncapsulationConfig, listenersOf } from "../../wire/encap/config.ts";
import { templateOf } from "../../wire/encap/format.ts";
import type { Frame } from "../../wire/encap/frame.ts";
import { type Address, sameEndpoint } from "../../wire/ip/address.ts";
import { type IpPacket, parseIp } from "../../wire/ip/ip.ts";
import type { Advertisement } from "../../wire/nd/nd.ts";
import type { ControlChannel } from "../auth/channel.ts";
import type { Context } from "../context.ts";
import { type Neighbor, pathsFor } from "../neighbor/neighbor.ts";
import type { Origin } from "../neighbor/origin.ts";
import type { PathMonitor } from "./monitor.ts";

// Ours.
/** How long the format before a change is still taken, from neighbors that have yet to hear of it. */
export const FORMER_FORMAT_MS = 30_000;
/** A neighbor that does not take the format is asked less and less often. */
const LONGEST_GAP_MS = 16_000;
const EAGER_PROBES = 2 * MAX_RETRY;

interface Lane extends Via {
  readonly local: Address;
  readonly conduit: Conduit;
  /** Of the probes since the last answer. */
  nonces: string[];
  unanswered: number;
  probeAt: Millis;
  isProven: boolean;
}

interface Generation {
  readonly encapsulation: EncapsulationConfig;
  /** One for each path to a neighbor, at most. */
  readonly lanes: Map<string, Lane>;
}

export class DirectFormats {
  readonly #context: Context;
  readonly #control: ControlChannel;
  readonly #monitor: PathMonitor;
  readonly #source: () => Address;
  #current: Generation | undefined;
  #former: Generation | undefined;
  #round: Timer | undefined;
  #forgetting: Timer | undefined;

  /** `source` gives our link-local address. */
  constructor(context: Context, control: ControlChannel, monitor: PathMonitor, source: () => Address) {
    this.#context = context;
    this.#control = control;
    this.#monitor = monitor;
    this.#source = source;
  }

  configure(): void {
    const context = this.#context;
    const { encapsulation } = context.config;
    if (isDeepStrictEqual(encapsulation, this.#current?.encapsulation)) return;
    if (this.#current) {
      this.#forgetFormer();
      this.#former = this.#current;
      this.#forgetting = context.after(FORMER_FORMAT_MS, () => this.#forgetFormer());
    }
    this.#current = encapsulation && { encapsulation, lanes: new Map() };
    for (const { id } of context.table.neighbors()) context.table.setFormat(id, undefined);
    this.#reviewAll();
  }

  /** Call it when a neighbor has answered a probe of a path. */
  review(id: NodeId): void {
    const neighbor = this.#context.table.neighbor(id);
    const current = this.#current;
    if (!neighbor || !current) return;
    const paths = neighbor.paths.filter(({ proven }) => proven);
    const lanes = paths.flatMap((path) => (this.#suits(neighbor, path) && this.#laneOf(current, path)) || []);
    for (const lane of lanes) if (lane.probeAt <= this.#context.now) this.#probe(id, lane);
    const isAgreed = paths.length > 0 && lanes.filter(({ isProven }) => isProven).length === paths.length;
    if (isAgreed === (neighbor.format !== undefined)) return;
    const template = templateOf(current.encapsulation, "outbound");
    this.#context.table.setFormat(id, isAgreed ? (template ?? "slow") : undefined);
  }

  /** Returns false if the packet is to take the link's own format. */
  send(to: Neighbor, packet: IpPacket): boolean {
    const [path] = to.format && packet.bytes.length <= this.#context.settings.mtu ? pathsFor(to, packet) : [];
    const lane = path && this.#current?.lanes.get(viaKey(path));
    return path !== undefined && lane?.isProven === true && lane.conduit.send(packet, path.mtu);
  }

  /** The packets that a frame completes, as if each had come bare from the neighbor's own port. */
  receive(underlay: number, frame: Frame): Datagram[] {
    const context = this.#context;
    const via = { underlay, peer: { address: frame.source, port: context.port } };
    const takers = [this.#current, this.#former].filter(
      (it) => it && listenersOf(it.encapsulation).includes(frame.listener),
    );
    if (takers.length === 0 || !context.table.neighborAt(via.peer)) {
      context.drop("unknown_neighbor");
      return [];
    }
    for (const taker of takers) {
      const packets = (taker && this.#laneOf(taker, via)?.conduit.receive(frame)) ?? [];
      const { trafficClass } = frame;
      if (packets.length > 0)
        return packets.map(({ bytes, hopLimit }) => ({ ...via, payload: bytes, hopLimit, trafficClass }));
    }
    return [];
  }

  /** Returns whether it answers one of these probes. */
  answer({ neighbor }: Origin, { options }: Advertisement): boolean {
    const nonce = options.nonce?.toString("hex") ?? "";
    const lanes = neighbor?.paths.map((path) => this.#current?.lanes.get(viaKey(path)));
    const lane = lanes?.find((each) => each?.nonces.includes(nonce));
    if (!neighbor || !lane) return false;
    const probeAt = Math.min(lane.probeAt, this.#context.now + this.#context.settings.probeIntervalMs);
    Object.assign(lane, { nonces: [], unanswered: 0, probeAt, isProven: true });
    this.review(neighbor.id);
    return true;
  }

  #reviewAll(): void {
    const context = this.#context;
    this.#round?.cancel();
    if (!this.#current) return;
    for (const [key, lane] of this.#current.lanes) {
      if (context.table.neighborAt(lane.peer) && context.localEndpoint(lane)?.address === lane.local)
        continue;
      lane.conduit.close();
      this.#current.lanes.delete(key);
    }
    for (const { id } of context.table.neighbors()) this.review(id);
    this.#round = context.after(context.settings.probeIntervalMs, () => this.#reviewAll());
  }

  /**
   * The receiver knows a sender by its address alone, and no NAT has a mapping for the format's port. So a path
   * suits only if each end sees the other as it is. Servers, and other clusters, have their own settings.
   */
  #suits({ id, trusted }: Neighbor, path: Via): boolean {
    const paths = this.#monitor.paths(id);
    const isPlain = sameEndpoint(paths?.find(path)?.observed, this.#context.localEndpoint(path));
    return !trusted && !paths?.clusterId && isPlain && path.peer.port === this.#context.port;
  }

  #probe(id: NodeId, lane: Lane): void {
    const context = this.#context;
    const target = this.#monitor.paths(id)?.target;
    if (target === undefined) return;
    if (lane.unanswered >= MAX_RETRY) {
      lane.isProven = false;
      lane.conduit.reset();
    }
    const nonce = context.environment.randomBytes(NONCE_BYTES);
    const gapMs = context.settings.probeIntervalMs * 2 ** Math.max(0, lane.unanswered++ - EAGER_PROBES);
    lane.probeAt = context.now + Math.min(gapMs, LONGEST_GAP_MS);
    lane.nonces = [nonce.toString("hex"), ...lane.nonces].slice(0, MAX_RETRY);
    const probe = {
      kind: "solicitation",
      source: this.#source(),
      destination: target,
      target,
      options: { nonce },
    } as const;
    lane.conduit.send(parseIp(this.#control.sign(id, probe)) as IpPacket, context.minPathMtu);
  }

  #laneOf({ encapsulation, lanes }: Generation, { underlay, peer }: Via): Lane | undefined {
    const context = this.#context;
    const key = viaKey({ underlay, peer });
    const local = lanes.has(key) ? undefined : context.localEndpoint({ underlay, peer })?.address;
    if (local !== undefined) {
      const conduit = openConduit({
        ...{ clock: context, environment: context.environment, encapsulation, local, remote: peer.address },
        transmit: (packet) => context.emit({ kind: "send-outer", underlay, peer, packet }),
      });
      lanes.set(key, {
        underlay,
        peer,
        local,
        conduit,
        nonces: [],
        unanswered: 0,
        probeAt: 0,
        isProven: false,
      });
    }
    return lanes.get(key);
  }

  #forgetFormer(): void {
    this.#forgetting?.cancel();
    for (const { conduit } of this.#former?.lanes.values() ?? []) conduit.close();
    this.#former = undefined;
  }
}
