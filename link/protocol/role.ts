/**
 * A role is a Client, a Server or a Relay as it runs, and this class is what the three have in common. A role does
 * no I/O: each public method takes the time and an event, and returns the effects. Call `wake` when `nextWake` says.
 *
 * A datagram goes up once: an encapsulation unwraps it, and then control messages pass the control channel and data
 * passes the forwarder. What is sent goes down through the same parts, and leaves as a `send` effect.
 */

import { isDeepStrictEqual } from "node:util";
import type { Datagram, Via } from "../core/datagram.ts";
import type { Millis } from "../core/timers.ts";
import type { Arrival, OuterFields } from "../encap/encapsulation.ts";
import type { ControlMessage } from "../wire/aero/control.ts";
import type { GroupMessage } from "../wire/aero/group-message.ts";
import type { NodeId, RoleName } from "../wire/aero/identity.ts";
import { isControl } from "../wire/aero/signature.ts";
import type { Form } from "../wire/encap/config.ts";
import { parsePiece } from "../wire/encap/form-probe.ts";
import type { Address, Endpoint } from "../wire/ip/address.ts";
import { type IpPacket, parseIp } from "../wire/ip/ip.ts";
import { isMulticast, isRoutedGroup } from "../wire/ip/multicast-address.ts";
import { finishChecksum } from "../wire/ip/offload.ts";
import type { Authenticator } from "./auth/authenticator.ts";
import type { Received } from "./auth/channel.ts";
import type { RoleConfig, RoleOptions } from "./context.ts";
import type { Effect } from "./effects.ts";
import type { MulticastForwarder } from "./multicast/forwarder.ts";
import type { Neighbor } from "./neighbor/neighbor.ts";
import type { Origin } from "./neighbor/origin.ts";
import type { FormChoice } from "./paths/form-choice.ts";
import type { NdProbe } from "./paths/nd-probe.ts";
import type { NeighborPaths } from "./paths/neighbor-paths.ts";
import { RoleContext } from "./role-context.ts";

/** The control messages that each role takes in its own way. */
export type LinkMessage = Exclude<ControlMessage, GroupMessage>;

export abstract class Role {
  protected readonly context: RoleContext;
  protected abstract readonly groups: MulticastForwarder;

  constructor(options: RoleOptions, role: RoleName, name: string | number) {
    this.context = new RoleContext(options, role, name, () => this.linkLocalAddress(), {
      interval: (id) => this.probeInterval(id),
      mayLapse: () => this.mayLapse(),
      onSilence: (id, path) => this.onSilence(id, path),
      onStateChange: (id) => this.onPathChange(id),
    });
  }

  get authenticator(): Authenticator {
    return this.context.authenticator;
  }

  /** The first call, and only once. */
  start(now: Millis): Effect[] {
    return this.context.step(now, () => {
      this.adopt();
      this.onConfigure(this.context.config);
      this.context.formats.configure();
    });
  }

  configure(now: Millis, config: RoleConfig): Effect[] {
    return this.context.step(now, () => {
      const previous = this.context.config;
      this.context.config = config;
      this.context.encapsulation.negotiation?.review();
      this.context.monitor.reconfigure();
      this.onConfigure(previous);
      this.context.formats.configure();
      if (!isDeepStrictEqual(config.underlays, previous.underlays)) this.context.monitor.moved();
    });
  }

  receive(now: Millis, datagram: Datagram): Effect[] {
    return this.context.step(now, () => {
      const { listener } = datagram;
      const packets = listener
        ? this.context.formats.receive(datagram, listener.key)
        : this.context.encapsulation.receive(datagram);
      for (const [packet, arrival] of packets) {
        this.context.currentPacket = packet;
        if (isControl(packet)) this.#receiveSigned(arrival, packet);
        else this.#receiveData(arrival, packet);
      }
    });
  }

  /** Data that came out of WireGuard bare, and that the kernel left to the slow path. It has no outer header. */
  receiveBare(now: Millis, via: Via, payload: Buffer): Effect[] {
    return this.context.step(now, () => {
      const packet = parseIp(payload);
      if (packet.kind === "drop") return void this.context.emit(packet);
      this.context.currentPacket = packet;
      this.#receiveData(
        { ...via, payload, hopLimit: packet.hopLimit, trafficClass: packet.trafficClass },
        packet,
      );
    });
  }

  /** A packet that came in a form, whose sender the kernel has checked: a probe, or data that it left to the slow path. */
  receiveInForm(now: Millis, form: Form, via: Via, payload: Buffer): Effect[] {
    const packet = parseIp(payload);
    const piece = packet.kind === "ip" && parsePiece(packet);
    if (!piece) return this.receiveBare(now, via, payload);
    return this.context.step(now, () => this.context.formats.hearPiece(form, via, packet.family, piece));
  }

  /** The underlay returned an ICMP error for a datagram to this peer. `mtu` is 0 unless it gave one. */
  underlayError(now: Millis, peer: Endpoint, mtu: number): Effect[] {
    return this.context.step(now, () => this.context.monitor.suspect(peer, mtu));
  }

  /** The kernel has sent data on a path for a while, and received none. */
  unanswered(now: Millis, id: NodeId, via: Via): Effect[] {
    return this.context.step(now, () => this.context.monitor.paths(id)?.find(via)?.hearUnanswered());
  }

  /** Acts on changes to the keyring, which announces none. Call it every second. */
  review(now: Millis): Effect[] {
    return this.context.step(now, () => {
      this.context.encapsulation.negotiation?.review();
      this.onReview();
    });
  }

  /** Checks the MTU of the paths to a neighbor and looks for a larger one, ahead of their turn. */
  recheck(now: Millis, id: NodeId): Effect[] {
    return this.context.step(now, () => {
      for (const probe of this.context.monitor.paths(id)?.probes ?? []) probe.search();
    });
  }

  /** Nothing unless the link has `auto`, and the path has been proven. */
  formChoice(id: NodeId, via: Via): FormChoice | undefined {
    return this.context.formats.choiceOn(id, via);
  }

  /** Probes a path's forms ahead of their turn. */
  recheckForms(now: Millis, choice: FormChoice): Effect[] {
    return this.context.step(now, () => choice.prompt());
  }

  pathsTo(id: NodeId): Pick<NeighborPaths, "probes" | "state" | "clusterId"> | undefined {
    return this.context.monitor.paths(id);
  }

  wake(now: Millis): Effect[] {
    return this.context.step(now, () => this.context.timers.run(now));
  }

  nextWake(): Millis | undefined {
    return this.context.timers.next();
  }

  /** Takes charge of what the table held at the start. */
  protected abstract adopt(): void;
  protected abstract onConfigure(previous: RoleConfig): void;
  protected abstract onControl(origin: Origin, message: LinkMessage): void;
  /** A data packet whose origin has been checked. */
  protected abstract onData(from: Neighbor, packet: IpPacket, outer: OuterFields): void;
  protected abstract onPathChange(id: NodeId): void;
  protected abstract probeInterval(id: NodeId): number | undefined;
  protected abstract linkLocalAddress(): Address;

  /** Called every second. */
  protected onReview(): void {}

  /** A path has missed a probe, and no other to that neighbor answers. */
  protected onSilence(_id: NodeId, _path: NdProbe): void {}

  /** Whether to stop relying on a silent path to a Client. */
  protected mayLapse(): boolean {
    return true;
  }

  #receiveSigned(arrival: Arrival, packet: IpPacket): void {
    const verdict = this.context.control.verify(arrival, packet);
    if (verdict?.kind === "received") this.#receiveControl(verdict);
    const refuser = verdict?.kind === "noted" && this.context.table.neighborAt(arrival.peer);
    if (refuser) this.context.monitor.announce(refuser.id, "refused");
  }

  #receiveControl({ origin, message }: Received): void {
    if (message.kind === "advertisement" && this.context.formats.answer(origin, message)) return;
    const news =
      message.kind === "advertisement" && !message.solicited ? message.options.adaptation : undefined;
    if (message.kind !== "groups" && !news) this.onControl(origin, message);
    else if (!origin.neighbor) this.context.drop("unknown_neighbor");
    else if (message.kind === "groups") this.groups.hear(origin.neighbor, message.updates);
    else if (news) this.context.monitor.hearNews(origin.neighbor, news, origin);
  }

  #receiveData(arrival: Arrival, packet: IpPacket): void {
    const { context } = this;
    const from = this.context.forwarder.admit(arrival.peer, packet);
    if (!from) return;
    context.table.noteReceived(context.now, from.id, arrival);
    finishChecksum(packet);
    if (!isMulticast(packet.destination)) this.onData(from, packet, arrival);
    else if (context.settings.multicast && isRoutedGroup(packet.destination))
      this.groups.receive(from, packet);
    else context.drop("unsupported");
  }
}
