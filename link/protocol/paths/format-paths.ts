/**
 * The paths of a Client on which it uses the link's tunnel format (`spec.encapsulation`). A neighbor's direct data
 * takes that format only while probes in that format are answered, on every path in use. That proves that both ends
 * have the same options, and that nothing between them blocks it. At any other time the data takes the link's own
 * encapsulation, so a change of format loses nothing.
 */
import { isDeepStrictEqual } from "node:util";
import { type Datagram, type Via, viaKey } from "../../core/datagram.ts";
import type { Timer } from "../../core/timers.ts";
import type { Decapsulated, Encapsulation } from "../../encap/encapsulation.ts";
import { listenersOf, templateOf } from "../../encap/table.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { EncapsulationConfig, ListenerKey } from "../../wire/encap/config.ts";
import { type Address, sameEndpoint } from "../../wire/ip/address.ts";
import type { Advertisement } from "../../wire/nd/nd.ts";
import type { ControlChannel } from "../auth/channel.ts";
import type { Context } from "../context.ts";
import type { Neighbor } from "../neighbor/neighbor.ts";
import type { Origin } from "../neighbor/origin.ts";
import { FormatProbe, type FormatProbeOwner } from "./format-probe.ts";
import type { PathMonitor } from "./monitor.ts";

/** Ours: how long the format before a change is still accepted, from neighbors that have yet to hear of the change. */
export const FORMER_FORMAT_MS = 30_000;

interface Format {
  readonly config: EncapsulationConfig;
  readonly listeners: readonly ListenerKey[];
  /** By `viaKey`. There is at most one for each path to a neighbor. */
  readonly paths: Map<string, FormatProbe>;
}

export class FormatPaths {
  readonly #context: Context;
  readonly #monitor: PathMonitor;
  readonly #probeOwner: FormatProbeOwner;
  #current: Format | undefined;
  #former: Format | undefined;
  #reviewing: Timer | undefined;
  #forgetting: Timer | undefined;

  constructor(context: Context, control: ControlChannel, monitor: PathMonitor) {
    this.#context = context;
    this.#monitor = monitor;
    this.#probeOwner = {
      isWanted: (via) => this.#targetAt(via) !== undefined,
      send: ({ via, encapsulation }, nonce) => {
        const [to, target] = [context.table.neighborAt(via.peer), this.#targetAt(via)];
        if (!to || target === undefined) return;
        const ends = { source: context.linkLocalAddress(), destination: target, target };
        control.send(to.id, { kind: "solicitation", ...ends, options: { nonce } }, { via, encapsulation });
      },
      changed: ({ peer }) => {
        const neighbor = context.table.neighborAt(peer);
        if (neighbor) this.review(neighbor.id);
      },
    };
  }

  configure(): void {
    const context = this.#context;
    const config = context.config.encapsulation;
    if (isDeepStrictEqual(config, this.#current?.config)) return;
    if (this.#current) {
      this.#forgetFormer();
      this.#former = this.#current;
      for (const { prober } of this.#former.paths.values()) prober.stop();
      this.#forgetting = context.after(FORMER_FORMAT_MS, () => this.#forgetFormer());
    }
    this.#current = config && { config, listeners: listenersOf(config), paths: new Map() };
    for (const { id } of context.table.neighbors()) context.table.setFormat(id, undefined);
    this.#reviewAll();
  }

  /** Probes those of a neighbor's paths that could take the format, and tells the table whether they all do. */
  review(id: NodeId): void {
    const format = this.#current;
    const neighbor = format && this.#context.table.neighbor(id);
    if (!neighbor || !format) return;
    const inUse = neighbor.paths.filter(({ proven }) => proven);
    const paths = inUse.flatMap((via) => (this.#suits(neighbor, via) && this.#pathOf(format, via)) || []);
    for (const { prober } of paths) prober.start();
    const working = paths.filter(({ prober }) => prober.state === "up");
    const isAgreed = inUse.length > 0 && working.length === inUse.length;
    if (isAgreed === (neighbor.format !== undefined)) return;
    this.#context.table.setFormat(
      id,
      isAgreed ? (templateOf(format.config, "outbound") ?? "slow") : undefined,
    );
  }

  /** The encapsulation for a neighbor's direct data on this path. Nothing if that is the link's own. */
  encapsulationFor(to: Neighbor, via: Via): Encapsulation | undefined {
    const path = to.format && this.#current?.paths.get(viaKey(via));
    return path?.prober.state === "up" ? path.encapsulation : undefined;
  }

  /** Unwraps a datagram that came to a listener. A neighbor is known there by its address alone. */
  receive(datagram: Datagram, listener: ListenerKey): Decapsulated[] {
    const context = this.#context;
    const { underlay, trafficClass } = datagram;
    const via = { underlay, peer: { address: datagram.peer.address, port: context.port } };
    const formats = [this.#current, this.#former].filter((format) => format?.listeners.includes(listener));
    if (formats.length === 0 || !context.table.neighborAt(via.peer)) {
      context.drop("unknown_neighbor");
      return [];
    }
    for (const format of formats) {
      const packets = (format && this.#pathOf(format, via)?.encapsulation.receive(datagram)) ?? [];
      // A reply goes to the neighbor's own port. A format's outer hop limit says nothing of the packet inside.
      if (packets.length > 0)
        return packets.map(([packet]) => [
          packet,
          { ...via, payload: packet.bytes, hopLimit: packet.hopLimit, trafficClass },
        ]);
    }
    return [];
  }

  /** Returns whether the message answers a probe in the format. */
  answer({ neighbor }: Origin, { options }: Advertisement): boolean {
    if (!this.#current) return false;
    const nonce = options.nonce?.toString("hex") ?? "";
    const paths = neighbor?.paths.map((via) => this.#current?.paths.get(viaKey(via)));
    const path = paths?.find((each) => each?.prober.expects(nonce));
    path?.prober.answer(nonce);
    return path !== undefined;
  }

  #reviewAll(): void {
    const context = this.#context;
    this.#reviewing?.cancel();
    if (!this.#current) return;
    for (const [key, { via, local, prober, encapsulation }] of this.#current.paths) {
      if (context.table.neighborAt(via.peer) && context.localEndpoint(via)?.address === local) continue;
      prober.stop();
      encapsulation.close?.();
      this.#current.paths.delete(key);
    }
    for (const { id } of context.table.neighbors()) this.review(id);
    this.#reviewing = context.after(context.settings.probeIntervalMs, () => this.#reviewAll());
  }

  /**
   * The receiver knows a sender by its address alone, and no NAT has a mapping for the format's port. So a path
   * suits only if each end sees the other as it is. Servers, and other clusters, have their own settings.
   */
  #suits({ id, trusted }: Neighbor, via: Via): boolean {
    const paths = this.#monitor.paths(id);
    const hasNoNat = sameEndpoint(paths?.find(via)?.observed, this.#context.localEndpoint(via));
    return !trusted && !paths?.clusterId && hasNoNat && via.peer.port === this.#context.port;
  }

  /** The link-local address to probe on this path. Nothing unless the path works and suits the format. */
  #targetAt(via: Via): Address | undefined {
    const neighbor = this.#context.table.neighborAt(via.peer);
    const paths = neighbor && this.#monitor.paths(neighbor.id);
    return neighbor && paths?.find(via)?.proven && this.#suits(neighbor, via) ? paths.target : undefined;
  }

  #pathOf({ config, paths }: Format, { underlay, peer }: Via): FormatProbe | undefined {
    const context = this.#context;
    const via = { underlay, peer };
    const known = paths.get(viaKey(via));
    const local = known ? undefined : context.localEndpoint(via)?.address;
    if (local === undefined) return known;
    const path = new FormatProbe({ context, config, local, via }, this.#probeOwner);
    paths.set(viaKey(via), path);
    return path;
  }

  #forgetFormer(): void {
    this.#forgetting?.cancel();
    for (const { encapsulation } of this.#former?.paths.values() ?? []) encapsulation.close?.();
    this.#former = undefined;
  }
}
