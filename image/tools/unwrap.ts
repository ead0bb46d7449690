/** Takes the tunnel off a link's packets as a bystander can: with no keys and no neighbor state, and so with no checks. */
import { randomBytes } from "node:crypto";
import { MAX_LINK_MTU } from "../../link/core/constants.ts";
import { Steps } from "../../link/core/steps.ts";
import type { Millis } from "../../link/core/timers.ts";
import { Reassembly } from "../../link/encap/reassembly.ts";
import { codecOf, listenersOf, VXLAN_SHIM_BYTES } from "../../link/encap/table.ts";
import { type Fragment, parseAeroPayload } from "../../link/wire/aero/aero-header.ts";
import type { Ends } from "../../link/wire/encap/codec.ts";
import { type EncapsulationConfig, FORM_NAMES } from "../../link/wire/encap/config.ts";
import { parseQuotedSeal } from "../../link/wire/encap/formats/seal.ts";
import { anyContains, type Endpoint, endpointKey, type Prefix } from "../../link/wire/ip/address.ts";
import { type IpPacket, NO_NEXT_HEADER, PROTOCOL, parseIp } from "../../link/wire/ip/ip.ts";
import { portsOf, transportOf } from "../../link/wire/ip/transport.ts";
import { UDP_HEADER_BYTES } from "../../link/wire/ip/udp.ts";
import { type Carrier, parseCarrier } from "../../link/wire/omni/oal/carrier.ts";
import { TRAILER_BYTES } from "../../link/wire/omni/oal/checksum.ts";

export interface LinkFormats {
  /** Set on an OMNI link: the Next Header of OAL in OAL. */
  readonly omniProtocol?: number;
  readonly encapsulation?: EncapsulationConfig;
  readonly vxlanPort?: number;
  /** A packet between these has crossed with no tunnel. */
  readonly plainRanges?: readonly Prefix[];
  /** The link's UDP ports. Unset: any. */
  readonly ports?: readonly number[];
}

export interface Unwrapped extends Ends {
  readonly format: string;
  /** None for a fragment that completes nothing, and unset if the payload cannot be read. */
  readonly packets: readonly IpPacket[] | undefined;
}

export class Unwrapper {
  readonly #formats: LinkFormats;
  readonly #steps = new Steps<never>({ randomBytes });
  readonly #reassembly = new Reassembly<Fragment>(this.#steps, { maxBytes: () => 2 * MAX_LINK_MTU });

  constructor(formats: LinkFormats) {
    this.#formats = formats;
  }

  /** Nothing for a packet that is not the link's, as one from the outside to a pod is not. */
  unwrap(now: Millis, outer: IpPacket): Unwrapped | undefined {
    this.#steps.step(now, () => this.#steps.timers.run(now));
    const { omniProtocol, encapsulation, vxlanPort, plainRanges = [], ports: own } = this.#formats;
    if (anyContains(plainRanges, outer.source) && anyContains(plainRanges, outer.destination))
      return asItIs(outer, FORM_NAMES.plain);
    const transport = transportOf(outer);
    const ports = transport?.protocol === PROTOCOL.udp ? portsOf(transport) : undefined;
    const ends = {
      from: { address: outer.source, port: ports?.source ?? 0 },
      to: { address: outer.destination, port: ports?.destination ?? 0 },
    };
    const payload = transport?.bytes?.subarray(ports ? UDP_HEADER_BYTES : 0) ?? Buffer.alloc(0);
    const listener = ports
      ? (`udp/${ports.destination}` as const)
      : (`ip/${transport?.protocol ?? 0}` as const);
    if (encapsulation && listenersOf(encapsulation).includes(listener))
      return { ...ends, format: encapsulation.type, packets: this.#format(encapsulation, payload, ends) };
    if (own && !own.includes(ends.from.port) && !own.includes(ends.to.port)) return undefined;
    if (ends.to.port === vxlanPort)
      return { ...ends, format: FORM_NAMES.vxlan, packets: packetsIn(payload.subarray(VXLAN_SHIM_BYTES)) };
    if (omniProtocol !== undefined)
      return { ...ends, format: "omni", packets: this.#omni(payload, ends.from) };
    const parsed = parseAeroPayload(payload, ends.from, ends.to);
    if (parsed.kind === "drop") return { ...ends, format: "aero", packets: undefined };
    const packets = parsed.kind === "whole" ? packetsIn(parsed.data) : this.#complete(parsed, ends);
    return { ...ends, format: "aero", packets };
  }

  #omni(payload: Buffer, from: Endpoint, depth = 0): IpPacket[] | undefined {
    const carrier = parseCarrier(payload);
    if (carrier.kind === "drop") return undefined;
    const isWhole = carrier.offset === 0 && !carrier.more;
    const whole = isWhole
      ? carrier
      : (this.#reassembly.add(`${depth} ${endpointKey(from)}`, carrier) as Carrier | undefined);
    if (!whole || whole.nextHeader === NO_NEXT_HEADER) return [];
    const data = whole.form === "bulk" ? whole.data : whole.data.subarray(0, -TRAILER_BYTES);
    const isNested = whole.nextHeader === this.#formats.omniProtocol && depth === 0;
    return isNested ? this.#omni(data, from, 1) : packetsIn(data);
  }

  #format(encapsulation: EncapsulationConfig, payload: Buffer, ends: Ends): IpPacket[] | undefined {
    if (encapsulation.dtls) return undefined;
    const piece = codecOf(encapsulation)?.decode(payload, ends) ?? parseQuotedSeal(payload);
    if (piece.kind === "drop") return undefined;
    if (piece.kind === "seal" || !piece.fragment) return packetsIn(piece.data);
    return this.#complete({ kind: "fragment", ...piece.fragment, data: piece.data }, ends);
  }

  #complete(fragment: Fragment, { from, to }: Ends): IpPacket[] | undefined {
    const whole = this.#reassembly.add(`${endpointKey(from)} ${endpointKey(to)}`, fragment);
    return whole ? packetsIn(whole.data) : [];
  }
}

/** For a packet that has no outer header. */
export function asItIs(packet: IpPacket, format: string): Unwrapped {
  const [from, to] = [
    { address: packet.source, port: 0 },
    { address: packet.destination, port: 0 },
  ];
  return { from, to, format, packets: [packet] };
}

/** A GSO batch, or an OAL super-packet, has several. What follows the last is padding. */
function packetsIn(bytes: Buffer): IpPacket[] | undefined {
  const packets: IpPacket[] = [];
  for (let packet = parseIp(bytes); packet.kind === "ip"; packet = parseIp(bytes)) {
    packets.push(packet);
    bytes = bytes.subarray(packet.bytes.length);
  }
  return packets.length > 0 ? packets : undefined;
}
