/** The one way in and out for a role's control messages: each is sealed for its receiver, and opened on arrival. */
import { type ControlMessage, parseControl } from "../wire/control.ts";
import type { IpPacket } from "../wire/ip.ts";
import type { Context } from "./context.ts";
import type { Datagram } from "./effects.ts";
import type { StationId } from "./identity.ts";
import { choosePath, endpointId, type Neighbor, type Via } from "./neighbor.ts";
import type { OuterFields, Tunnel } from "./tunnel.ts";

/** A control message's sender, and the way that it came. */
export interface Origin extends Datagram {
  /** The name in its seal. With no seal, that of the neighbor at its endpoint, or else of the endpoint. */
  readonly sender: StationId;
  /** A signature bears the name out. */
  readonly proven: boolean;
  /** The neighbor that it is from: by its signature, or without one by its endpoint. */
  readonly neighbor: Neighbor | undefined;
}

export interface Received {
  readonly kind: "received";
  readonly origin: Origin;
  readonly message: ControlMessage;
  /** Without its seal. */
  readonly packet: IpPacket;
}

export class ControlChannel {
  readonly #context: Context;
  readonly #tunnel: Tunnel;

  constructor(context: Context, tunnel: Tunnel) {
    this.#context = context;
    this.#tunnel = tunnel;
  }

  /** By the neighbor's best path, unless another way is given. */
  send(to: StationId, packet: Buffer, { via, outer }: { via?: Via; outer?: OuterFields } = {}): void {
    const { table, authenticator } = this.#context;
    const neighbor = table.neighbor(to);
    const way = via ?? (neighbor && choosePath(neighbor));
    if (way) this.#tunnel.send(way, authenticator.seal(packet, to), outer);
    else this.#context.drop("no_route");
  }

  /** Back the way that a message came, which is the only one that its sender's NAT is sure to pass. */
  reply(origin: Origin, packet: Buffer): void {
    this.send(origin.sender, packet, { via: origin });
  }

  /** Padded, so that the outer packet has this size. */
  probe(to: StationId, via: Via, packet: Buffer, size: number): void {
    this.#tunnel.sendProbe(via, this.#context.authenticator.seal(packet, to), size);
  }

  /** `noted`: the sender refused a message of ours, and may take the next. A drop has been counted. */
  open(datagram: Datagram, sealed: IpPacket): Received | { readonly kind: "noted" } | undefined {
    const context = this.#context;
    const opened = context.authenticator.open(sealed);
    if (opened.kind === "noted") return opened;
    if (opened.kind === "drop") {
      if (opened.notice) this.#tunnel.send(datagram, opened.notice);
      return void context.drop(opened.reason);
    }
    const { packet, proven } = opened;
    const message = parseControl(packet);
    if (!message || message.kind === "drop") return void context.drop(message?.reason ?? "malformed");

    const { table } = context;
    if (opened.sender) table.identify(datagram.peer, opened.sender);
    const atEndpoint = table.neighborAt(datagram.peer);
    const sender = opened.sender ?? atEndpoint?.id ?? endpointId(datagram.peer);
    const neighbor = proven ? table.neighbor(sender) : atEndpoint;
    return { kind: "received", origin: { ...datagram, sender, proven, neighbor }, message, packet };
  }
}
