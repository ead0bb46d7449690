/**
 * This decides what a Client's direct data takes besides the link's own encapsulation: the tunnel format that
 * `spec.encapsulation` names, or under `auto` the fastest form of each path. Either is used only once its probes are
 * answered, which proves that the neighbor is ready for it and that nothing between them blocks it. At any other time the
 * data takes the link's own encapsulation, so a change of format loses nothing.
 *
 * It is driven by the answers to ordinary probes, so a neighbor that nothing is sent to costs nothing.
 */
import { isDeepStrictEqual } from "node:util";
import { type Datagram, type Via, viaKey } from "../../core/datagram.ts";
import type { Timer } from "../../core/timers.ts";
import type { Decapsulated, Encapsulation } from "../../encap/encapsulation.ts";
import { listenersOf, templateOf } from "../../encap/table.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { EncapsulationConfig, Form, ListenerKey } from "../../wire/encap/config.ts";
import type { ProbePiece } from "../../wire/encap/form-probe.ts";
import { type Family, sameEndpoint } from "../../wire/ip/address.ts";
import type { Advertisement } from "../../wire/nd/nd.ts";
import type { NdOptions } from "../../wire/nd/nd-options.ts";
import type { ControlChannel } from "../auth/channel.ts";
import type { Context } from "../context.ts";
import { formsOn, isInfraNeighbor, type Neighbor } from "../neighbor/neighbor.ts";
import type { Origin } from "../neighbor/origin.ts";
import type { FormChoice } from "./form-choice.ts";
import { FormHolds } from "./form-holds.ts";
import { FormatPath, type FormatServices } from "./format-path.ts";
import type { PathMonitor } from "./monitor.ts";

/** Ours: how long the format before a change is still accepted, from neighbors that have yet to hear of the change. */
export const FORMER_FORMAT_MS = 30_000;
/** Ours: how often the paths of neighbors that have gone are forgotten. */
const SWEEP_INTERVAL_MS = 30_000;
const LONGEST_QUIET_MS = 2 ** 32 - 1;

export class FormatPaths {
  readonly #context: Context;
  readonly #services: FormatServices;
  /** By neighbor, and then by `viaKey`. */
  readonly #paths = new Map<NodeId, Map<string, FormatPath>>();
  #format: EncapsulationConfig | undefined;
  #former: EncapsulationConfig | undefined;
  #forms: readonly Form[] | undefined;
  #sweeping: Timer | undefined;
  #forgetting: Timer | undefined;

  constructor(context: Context, control: ControlChannel, monitor: PathMonitor) {
    this.#context = context;
    this.#services = { context, control, monitor, holds: new FormHolds(), changed: (id) => this.review(id) };
    this.#forms = context.config.forms;
    context.table.onDirect = (id) => {
      if (this.#forms) context.after(0, () => this.review(id));
    };
  }

  configure(): void {
    const { config, table } = this.#context;
    if (!isDeepStrictEqual([config.encapsulation, config.forms], [this.#format, this.#forms])) {
      if (this.#format) this.#keepAsFormer(this.#format);
      [this.#format, this.#forms] = [config.encapsulation, config.forms];
      this.#services.holds.clear();
      for (const path of this.#all()) path.restart([this.#former]);
      for (const { id, format, forms } of table.neighbors()) {
        if (format) table.setFormat(id, undefined);
        if (forms) table.setForms(id, undefined);
      }
    }
    for (const { id } of table.neighbors()) this.review(id);
  }

  /** Probes what a neighbor's paths could carry, and tells the table what they do. */
  review(id: NodeId): void {
    const { table } = this.#context;
    const neighbor = table.neighbor(id);
    if (!neighbor || isInfraNeighbor(neighbor) || !(this.#format || this.#forms || neighbor.forms)) return;
    this.#prune(id);
    const inUse = neighbor.paths.filter(({ proven }) => proven).map((via) => this.#pathOf(id, via));
    for (const path of this.#paths.get(id)?.values() ?? []) path.review(this.#format);

    const forms = neighbor.paths.flatMap((via) => {
      const found = this.#find(id, via)?.forms;
      return found && (via.proven || found.isShared) ? found : [];
    });
    if (!isDeepStrictEqual(forms, table.neighbor(id)?.forms ?? []))
      table.setForms(id, forms.length > 0 ? forms : undefined);
    // The kernel has one tunnel format for all of a neighbor's paths.
    const agreed = inUse.length > 0 && inUse.every((path) => path?.provenFormat) ? this.#format : undefined;
    if (!agreed !== !table.neighbor(id)?.format)
      table.setFormat(id, agreed && (templateOf(agreed, "outbound") ?? "slow"));
  }

  /** The tunnel format for a neighbor's direct data on this path. Only the kernel sends in a form. */
  encapsulationFor(to: Neighbor, via: Via): Encapsulation | undefined {
    return to.format && this.#find(to.id, via)?.provenFormat;
  }

  /** Nothing unless the link has `auto`, and the path has been proven. */
  choiceOn(id: NodeId, via: Via): FormChoice | undefined {
    return this.#find(id, via)?.choice;
  }

  /** Unwraps a datagram that came to a listener. A neighbor is known there by its address alone. */
  receive(datagram: Datagram, listener: ListenerKey): Decapsulated[] {
    const context = this.#context;
    const { underlay, trafficClass } = datagram;
    const via = { underlay, peer: { address: datagram.peer.address, port: context.port } };
    const from = context.table.neighborAt(via.peer);
    const formats = [this.#format, this.#former].filter((it) => it && listenersOf(it).includes(listener));
    if (formats.length === 0 || !from) {
      context.drop("unknown_neighbor");
      return [];
    }
    for (const format of formats) {
      const packets = (format && this.#pathOf(from.id, via)?.open(format).receive(datagram)) ?? [];
      // A reply goes to the neighbor's own port. A format's outer hop limit says nothing of the packet inside.
      if (packets.length > 0)
        return packets.map(([packet]) => [
          packet,
          { ...via, payload: packet.bytes, hopLimit: packet.hopLimit, trafficClass },
        ]);
    }
    return [];
  }

  /** Takes a piece of a form's probe, whose sender the kernel has checked. It is answered only if data would be taken. */
  hearPiece(form: Form, via: Via, family: Family, piece: ProbePiece): void {
    const context = this.#context;
    const from = context.table.neighborAt(via.peer);
    const isReady = this.#forms?.includes(form) && !context.environment.whyNotForm?.(form, via, family);
    if (from && isReady) this.#pathOf(from.id, via)?.hearPiece(piece);
  }

  /** Takes an ordinary probe. That is all that we hear of a neighbor that only sends, and it shows any NAT before it. */
  hearProbe({ neighbor, ...via }: Origin, options: NdOptions): void {
    if (!this.#forms || !neighbor || isInfraNeighbor(neighbor) || !options.links) return;
    const path = this.#pathOf(neighbor.id, via);
    path?.hearLinks(options);
    if (path?.forms?.isShared !== formsOn(neighbor, via)?.isShared) this.review(neighbor.id);
  }

  /** What to add to the answer to an ordinary probe. Saying it at all says that we take forms. */
  report({ neighbor, peer }: Origin): NdOptions {
    const { table, now } = this.#context;
    if (!this.#forms || !neighbor || isInfraNeighbor(neighbor)) return {};
    const paths = neighbor.paths.filter((path) => sameEndpoint(path.peer, peer));
    const receivedAt = Math.max(...paths.map((via) => table.pathUse(neighbor.id, via).receivedAt));
    return { quietMs: Math.round(Math.min(Math.max(0, now - receivedAt), LONGEST_QUIET_MS)) };
  }

  /** Sees every advertisement first. Returns whether it answers a probe of a format or a form. */
  answer(origin: Origin, { solicited, options }: Advertisement): boolean {
    const { neighbor } = origin;
    if (!solicited || !neighbor || isInfraNeighbor(neighbor) || !(this.#format || this.#forms)) return false;
    const nonce = options.nonce?.toString("hex") ?? "";
    const probes = [...(this.#paths.get(neighbor.id)?.values() ?? [])].flatMap((path) => path.probes);
    const probe = probes.find(({ prober }) => prober.expects(nonce));
    probe?.prober.answer(nonce);
    const asked = this.#services.monitor
      .paths(neighbor.id)
      ?.probes.find(({ prober }) => prober.expects(nonce));
    if (asked) this.#pathOf(neighbor.id, asked)?.hearNeighbor(options);
    return probe !== undefined;
  }

  #all(): FormatPath[] {
    return [...this.#paths.values()].flatMap((paths) => [...paths.values()]);
  }

  #find(id: NodeId, via: Via): FormatPath | undefined {
    return this.#paths.get(id)?.get(viaKey(via));
  }

  /** Nothing if that underlay has no address of the path's family. */
  #pathOf(id: NodeId, via: Via): FormatPath | undefined {
    const known = this.#find(id, via);
    const local = known ? undefined : this.#context.localEndpoint(via)?.address;
    if (local === undefined) return known;
    const path = new FormatPath(this.#services, id, via, local);
    this.#paths.set(id, (this.#paths.get(id) ?? new Map()).set(viaKey(via), path));
    this.#sweeping ??= this.#context.after(SWEEP_INTERVAL_MS, () => this.#sweep());
    return path;
  }

  #prune(id: NodeId): void {
    const context = this.#context;
    const paths = this.#paths.get(id);
    for (const [key, path] of paths ?? []) {
      const { via, local } = path;
      if (context.table.neighborAt(via.peer)?.id === id && context.localEndpoint(via)?.address === local)
        continue;
      path.restart();
      paths?.delete(key);
    }
    if (paths?.size === 0) this.#paths.delete(id);
  }

  #sweep(): void {
    for (const id of this.#paths.keys()) this.#prune(id);
    this.#sweeping =
      this.#paths.size > 0 ? this.#context.after(SWEEP_INTERVAL_MS, () => this.#sweep()) : undefined;
  }

  #keepAsFormer(format: EncapsulationConfig): void {
    this.#former = format;
    this.#forgetting?.cancel();
    this.#forgetting = this.#context.after(FORMER_FORMAT_MS, () => {
      this.#former = undefined;
      for (const path of this.#all()) path.keepOnly([this.#format]);
    });
  }
}
