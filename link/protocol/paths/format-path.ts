/** A format path holds all that one path to a neighbor has besides the link's own encapsulation, and the probes that prove it. */
import type { Via } from "../../core/datagram.ts";
import type { Millis } from "../../core/timers.ts";
import type { Encapsulation } from "../../encap/encapsulation.ts";
import { openFormat } from "../../encap/table.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { EncapsulationConfig } from "../../wire/encap/config.ts";
import type { ProbePiece } from "../../wire/encap/form-probe.ts";
import { type Address, type Addresses, type Family, sameEndpoint } from "../../wire/ip/address.ts";
import type { NdOptions } from "../../wire/nd/nd-options.ts";
import { isInnerAddress } from "../../wire/wireguard-addressing.ts";
import type { ControlChannel } from "../auth/channel.ts";
import type { Context } from "../context.ts";
import { formsOn, isInfraNeighbor, type PathForms } from "../neighbor/neighbor.ts";
import { type ChoiceOwner, FormChoice } from "./form-choice.ts";
import type { FormHolds } from "./form-holds.ts";
import { FormatProbe } from "./format-probe.ts";
import type { PathMonitor } from "./monitor.ts";
import type { NdProbe } from "./nd-probe.ts";
import { ProbePieces } from "./probe-pieces.ts";

/** Ours: the probes of one path share an ordinary probe that was sent this lately. */
const ASKING_GAP_MS = 20;

/** What all of a Client's format paths share. */
export interface FormatServices {
  readonly context: Context;
  readonly control: ControlChannel;
  readonly monitor: PathMonitor;
  readonly holds: FormHolds;
  /** A verdict on one of that neighbor's paths has changed. */
  changed(id: NodeId): void;
}

export class FormatPath implements ChoiceOwner {
  readonly via: Via;
  readonly local: Address;
  readonly #services: FormatServices;
  readonly #id: NodeId;
  readonly #pieces = new ProbePieces();
  /** The link's tunnel format as it is open on this path, and the one before while that is still accepted. */
  readonly #opened = new Map<EncapsulationConfig, Encapsulation>();
  #format: { readonly encapsulation: Encapsulation; readonly probe: FormatProbe } | undefined;
  #choice: FormChoice | undefined;
  /** The neighbor knows itself by another endpoint than we do. */
  #isBehindNat = false;
  #askedAt: Millis | undefined;

  constructor(services: FormatServices, id: NodeId, { underlay, peer }: Via, local: Address) {
    this.via = { underlay, peer };
    this.local = local;
    this.#services = services;
    this.#id = id;
  }

  /** Nothing unless the link has `auto`. */
  get choice(): FormChoice | undefined {
    const { context, holds } = this.#services;
    if (!context.config.forms) return undefined;
    this.#choice ??= new FormChoice(
      context,
      holds,
      this,
      formsOn(context.table.neighbor(this.#id) ?? {}, this.via),
    );
    return this.#choice;
  }

  /** The link's tunnel format, while its probes are answered. */
  get provenFormat(): Encapsulation | undefined {
    return this.#format?.probe.isWorking ? this.#format.encapsulation : undefined;
  }

  /** Others behind the neighbor's NAT have its address, and another cluster need not keep its pods from our VXLAN port. */
  get forms(): PathForms | undefined {
    const isShared = this.#isBehindNat || this.#services.monitor.paths(this.#id)?.clusterId;
    return this.choice && isShared
      ? { ...this.via, plain: [], vxlan: [], isShared: true }
      : this.choice?.forms;
  }

  get probes(): FormatProbe[] {
    return [...(this.#format ? [this.#format.probe] : []), ...(this.#choice?.probes ?? [])];
  }

  open(config: EncapsulationConfig): Encapsulation {
    const { context } = this.#services;
    const opened =
      this.#opened.get(config) ?? openFormat({ context, config, local: this.local, via: this.via });
    this.#opened.set(config, opened);
    return opened;
  }

  /** Probes whatever the path could carry. */
  review(config: EncapsulationConfig | undefined): void {
    this.choice?.review();
    if (config && this.whyUnsuited() === undefined) {
      this.#format ??= this.#probeFormat(this.open(config));
      this.#format.probe.prober.start();
    } else {
      this.#format?.probe.forget("probing");
    }
  }

  /** Takes the neighbor's answer to an ordinary probe. */
  hearNeighbor(options: NdOptions): void {
    this.hearLinks(options);
    this.#format?.probe.hearNeighbor();
    this.choice?.hearNeighbor(options.quietMs);
  }

  /** The first of the neighbor's links is the one that it has used, as it knows it. */
  hearLinks({ links: [link] = [] }: NdOptions): void {
    this.#isBehindNat = link !== undefined && !sameEndpoint(link.endpoint, this.via.peer);
  }

  /** The answer takes the link's own encapsulation, in which it is authenticated. */
  hearPiece(piece: ProbePiece): void {
    const { context, control } = this.#services;
    if (!this.#pieces.add(context.now, piece)) return;
    const source = context.linkLocalAddress();
    const ends = { source, destination: this.#target() ?? source, target: source };
    const answer = {
      kind: "advertisement",
      solicited: true,
      ...ends,
      options: { nonce: piece.nonce },
    } as const;
    control.send(this.#id, answer, { via: this.via });
  }

  /** Forgets what it has proven, and closes every tunnel format but these. */
  restart(kept: readonly (EncapsulationConfig | undefined)[] = []): void {
    this.#choice?.stop();
    this.#format?.probe.prober.stop();
    this.#choice = this.#format = undefined;
    this.keepOnly(kept);
  }

  keepOnly(kept: readonly (EncapsulationConfig | undefined)[]): void {
    for (const [config, encapsulation] of this.#opened) {
      if (kept.includes(config)) continue;
      encapsulation.close?.();
      this.#opened.delete(config);
    }
  }

  /**
   * The receiver knows a sender by its address alone, and no NAT has a mapping for another port. So a path suits only
   * if each end sees the other as it is. Servers, and other clusters, have their own settings.
   */
  whyUnsuited(): string | undefined {
    const { context, monitor } = this.#services;
    const neighbor = context.table.neighbor(this.#id);
    const path = this.#ordinary();
    if (isInnerAddress(this.via.peer.address)) return "the path is encrypted";
    if (monitor.paths(this.#id)?.clusterId) return "the neighbor is in another cluster";
    if (!neighbor || isInfraNeighbor(neighbor)) return "the neighbor is a Server or a Relay";
    if (!path?.proven) return "no probe has crossed the path";
    // A path that is proven from before a restart has yet to be observed.
    const isTranslated = path.observed && !sameEndpoint(path.observed, context.localEndpoint(this.via));
    return isTranslated || this.#isBehindNat || this.via.peer.port !== context.port
      ? "there is a NAT between the nodes"
      : undefined;
  }

  podAddresses(family: Family): Addresses | undefined {
    return this.#services.context.table.directAddresses(this.#id, family);
  }

  mtu(): number {
    return this.#ordinary()?.mtu ?? 0;
  }

  sentAt(): Millis {
    return this.#services.context.table.pathUse(this.#id, this.via).sentAt;
  }

  roundTripMs(): number {
    return this.#ordinary()?.prober.roundTripsMs[0] ?? 0;
  }

  askNeighbor(): void {
    const { now } = this.#services.context;
    if (this.#askedAt !== undefined && now - this.#askedAt < ASKING_GAP_MS) return;
    this.#askedAt = now;
    this.#ordinary()?.probeNow();
  }

  changed(): void {
    this.#services.changed(this.#id);
  }

  #ordinary(): NdProbe | undefined {
    return this.#services.monitor.paths(this.#id)?.find(this.via);
  }

  #target(): Address | undefined {
    return this.#services.monitor.paths(this.#id)?.target;
  }

  /** Its probe is a Neighbor Solicitation inside the format, which also proves that both ends have the same options. */
  #probeFormat(encapsulation: Encapsulation): { encapsulation: Encapsulation; probe: FormatProbe } {
    const { context, control } = this.#services;
    const probe = new FormatProbe(context, {
      interval: () => (this.whyUnsuited() === undefined ? context.settings.probeIntervalMs : undefined),
      patience: () => context.settings.probeIntervalMs,
      send: (nonce) => {
        const target = this.#target();
        if (target === undefined) return;
        const ends = { source: context.linkLocalAddress(), destination: target, target };
        const message = { kind: "solicitation", ...ends, options: { nonce } } as const;
        control.send(this.#id, message, { via: this.via, encapsulation });
      },
      askNeighbor: () => this.askNeighbor(),
      reset: () => encapsulation.reset?.(),
      changed: () => this.changed(),
    });
    return { encapsulation, probe };
  }
}
