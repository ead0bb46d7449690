/**
 * Every control message of a role passes through its `ControlChannel`. It builds, authenticates and encapsulates those
 * that leave, and verifies and parses those that arrive.
 */

import type { Arrival, ControlOptions, Encapsulation, NextHop } from "../../encap/encapsulation.ts";
import type { ControlMessage } from "../../wire/aero/control.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import { outerBytes } from "../../wire/ip/udp.ts";
import type { Context } from "../context.ts";
import { choosePath, endpointId } from "../neighbor/neighbor.ts";
import type { Origin } from "../neighbor/origin.ts";
import type { Noted } from "./verdict.ts";

export interface Received {
  readonly kind: "received";
  readonly origin: Origin;
  readonly message: ControlMessage;
}

export interface SendOptions extends Omit<ControlOptions, "message"> {
  readonly via?: NextHop;
  /** Default: the link's own. */
  readonly encapsulation?: Encapsulation;
}

export class ControlChannel {
  readonly #context: Context;

  constructor(context: Context) {
    this.#context = context;
  }

  /**
   * Sends by the neighbor's best path, unless `via` names another. With a `size`, the message is padded to
   * that, as a probe.
   */
  send(to: NodeId, message: ControlMessage, options: SendOptions = {}): void {
    const context = this.#context;
    const { via, outer, size, encapsulation = context.encapsulation } = options;
    const neighbor = context.table.neighbor(to);
    const hop = via ?? (neighbor && choosePath(neighbor));
    if (!hop) return void context.drop("no_route");
    const sender = { source: context.linkLocalAddress(), link: context.ownLinks(hop)[0] };
    const packet = context.authenticator.write(message, to, sender, size && size - outerBytes(hop.peer));
    encapsulation.sendControl(hop, packet, { message, outer, size });
  }

  /** Answers on the path that a message came by, which is the only one that its sender's NAT is sure to pass. */
  reply(origin: Origin, message: ControlMessage): void {
    this.send(origin.sender, message, { via: origin });
  }

  /**
   * Returns nothing for a message that is dropped, and counts that. `noted` means that the sender refused a
   * message of ours, and may accept the next.
   */
  verify(datagram: Arrival, signed: IpPacket): Received | Noted | undefined {
    const context = this.#context;
    const verdict = context.authenticator.verify(signed);
    if (verdict.kind === "noted") return verdict;
    if (verdict.kind === "drop") {
      if (verdict.notice) context.encapsulation.sendControl(datagram, verdict.notice);
      return void context.drop(verdict.reason);
    }
    const { packet, proven } = verdict;
    const message = context.dialect.parse(packet, context.settings.neighborDiscovery?.dhcpOptionType);
    if (!message || message.kind === "drop") return void context.drop(message?.reason ?? "malformed");
    context.authenticator.agree(verdict, message);

    const { table } = context;
    const atEndpoint = table.neighborAt(datagram.peer);
    const sender = verdict.sender ?? atEndpoint?.id ?? endpointId(datagram.peer);
    const neighbor = proven ? table.neighbor(sender) : atEndpoint;
    return { kind: "received", origin: { ...datagram, sender, proven, neighbor }, message };
  }
}
