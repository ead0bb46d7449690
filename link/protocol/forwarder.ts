/**
 * The forwarder is a role's slow path for data. It checks where a packet came from, picks the path and the
 * encapsulation by which it goes on, and tells senders about what it has to drop.
 */
import { MAX_LINK_MTU } from "../core/constants.ts";
import { RateLimit } from "../core/rate-limit.ts";
import type { OuterFields } from "../encap/encapsulation.ts";
import type { NodeId } from "../wire/aero/identity.ts";
import type { Address, Endpoint } from "../wire/ip/address.ts";
import { deservesError, type UnreachableCause } from "../wire/ip/icmp-error.ts";
import { type IpPacket, parseIp } from "../wire/ip/ip.ts";
import { segmentTcp } from "../wire/ip/offload.ts";
import type { ControlChannel } from "./auth/channel.ts";
import type { Context } from "./context.ts";
import type { Action } from "./effects.ts";
import { checkOrigin, routeTransit } from "./forwarding/forwarding.ts";
import { type Neighbor, type Path, pathsFor } from "./neighbor/neighbor.ts";
import type { FormatPaths } from "./paths/format-paths.ts";

const ERRORS_PER_SECOND = 200; // Ours; RFC 4443 §2.4 asks for a limit.

export class Forwarder {
  /** Lets a neighbor send some packets whose source is not its own. A Server sets it, for claims that have moved. */
  allowsForeignSource: ((from: Neighbor, packet: IpPacket) => boolean) | undefined;
  /** Tells the source of a packet to keep to a smaller size. A Client sets it, since the sources are its pods. */
  onTooBig: ((packet: IpPacket, mtu: number, soft: boolean) => void) | undefined;
  readonly #context: Context;
  readonly #control: ControlChannel;
  readonly #formats: FormatPaths;
  readonly #errors = new RateLimit(ERRORS_PER_SECOND);

  constructor(context: Context, control: ControlChannel, formats: FormatPaths) {
    this.#context = context;
    this.#control = control;
    this.#formats = formats;
  }

  /** The neighbor at this endpoint, if it may send the packet. Otherwise the drop has been counted. */
  admit(peer: Endpoint, packet: IpPacket): Neighbor | undefined {
    const context = this.#context;
    const verdict = checkOrigin(context.table, context.now, peer, packet);
    if (verdict.kind !== "drop") return verdict.neighbor;
    const from = context.table.neighborAt(peer);
    if (from && this.allowsForeignSource?.(from, packet)) return from;
    context.emit(verdict);
    // An honest neighbor may only be out of date. Told so, it registers the source again.
    if (from) this.sendError(from.id, "source", packet);
    return undefined;
  }

  /** A Server's or Relay's next hop toward an address. If there is none, the drop has been counted. */
  nextHop(from: Neighbor, destination: Address): Neighbor | undefined {
    const context = this.#context;
    const verdict = routeTransit(context.table, context.now, from, destination);
    return verdict.kind === "drop" ? void context.emit(verdict) : verdict.neighbor;
  }

  /** Sends a packet to a neighbor, by the path of its flow. */
  send(action: Action, to: Neighbor, packet: IpPacket, outer: OuterFields): void {
    const context = this.#context;
    const [path, ...copies] = pathsFor(to, packet);
    if (!path) return void context.drop("no_route");
    const bytes = packet.bytes.length;
    context.table.noteSent(context.now, to.id, path, bytes);
    const mayUseFormat = action === "direct" && bytes <= context.settings.mtu;
    const format = mayUseFormat ? this.#formats.encapsulationFor(to, path) : undefined;
    // What a format can neither fit nor fragment takes the link's own encapsulation, which always can.
    if (format?.send([path], packet, outer)) context.emit({ kind: "carried", action, bytes });
    else this.sendOn(action, [path, ...copies], packet, outer);
  }

  /** Sends a packet on each of these paths, in the link's own encapsulation. */
  sendOn(action: Action, paths: readonly [Path, ...Path[]], packet: IpPacket, outer: OuterFields): void {
    const context = this.#context;
    const { encapsulation } = context;
    const [path] = paths;
    const bytes = packet.bytes.length;
    // A running pod keeps its MTU when the link's is lowered, and a host or a peer cluster may have a larger one.
    const fits = bytes <= context.settings.mtu;
    const segments = fits ? undefined : segmentTcp(packet, path.mtu - encapsulation.overhead(path.peer));
    if (!segments && bytes > MAX_LINK_MTU) return void context.drop("too_big");
    if (!segments) encapsulation.send(paths, packet, outer);
    else for (const segment of segments) encapsulation.send(paths, parseIp(segment) as IpPacket, outer);
    context.emit({ kind: "carried", action, bytes });
  }

  /** Tells a neighbor why its packet was dropped (draft-templin-aerolink-55 §3.14). */
  sendError(to: NodeId, cause: UnreachableCause, packet: IpPacket): void {
    if (this.#mayAnswer(packet)) this.#control.send(to, { kind: "unreachable", cause, quoted: packet });
  }

  /** With `soft`, the packet has been sent all the same. */
  tooBig(packet: IpPacket, mtu: number, soft: boolean): void {
    if (this.#mayAnswer(packet)) this.onTooBig?.(packet, mtu, soft);
  }

  #mayAnswer(packet: IpPacket): boolean {
    return deservesError(packet) && this.#errors.take(this.#context.now);
  }
}
