/** Relay-Forward and Relay-Reply (RFC 8415 §9), as a Server exchanges them with a stock DHCPv6 server. */

import { type Drop, drop } from "../drop.ts";
import { type Address, addressBytes } from "../ip/address.ts";
import { buildOption, parseOptions, uint16 } from "../tlv.ts";
import { buildDhcpBody, type DhcpBody, isFromServer, parseDhcpBody } from "./dhcpv6.ts";

const TYPE = { forward: 12, reply: 13 } as const;
const OPTION = {
  message: 9,
  interfaceId: 18,
  subscriberId: 38, // RFC 4580
  sourcePort: 135, // RFC 8357 §5.2
} as const;
const HEADER_BYTES = 34;

export interface RelayForward {
  /** By which the server chooses a subnet. */
  readonly linkAddress: Address;
  readonly peerAddress: Address;
  readonly interfaceId: string;
  readonly subscriberId: string;
  readonly message: DhcpBody;
}

/** It asks for the answer at the port that it comes from, so that several Servers can share a node. */
export function buildRelayForward(forward: RelayForward): Buffer {
  return Buffer.concat([
    Buffer.of(TYPE.forward, 0),
    addressBytes(forward.linkAddress, 6),
    addressBytes(forward.peerAddress, 6),
    buildOption(OPTION.interfaceId, Buffer.from(forward.interfaceId)),
    buildOption(OPTION.subscriberId, Buffer.from(forward.subscriberId)),
    buildOption(OPTION.sourcePort, uint16(0)),
    buildOption(OPTION.message, buildDhcpBody(forward.message)),
  ]);
}

/** The server's message that a Relay-Reply carries. */
export function parseRelayReply(bytes: Buffer): DhcpBody | Drop {
  if (bytes.length < HEADER_BYTES) return drop("malformed");
  if (bytes[0] !== TYPE.reply) return drop("unsupported");
  const carried = parseOptions(bytes.subarray(HEADER_BYTES))?.find(({ code }) => code === OPTION.message);
  if (!carried) return drop("malformed");
  const message = parseDhcpBody(carried.data);
  return message.kind === "drop" || isFromServer(message.type) ? message : drop("unexpected");
}
