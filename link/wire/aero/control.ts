import { type DhcpMessage, parseDhcp } from "../dhcp/dhcpv6.ts";
import { DHCP_OPTION_TYPE, parseDhcpInDiscovery } from "../dhcp/dhcpv6-nd.ts";
import { type Drop, drop } from "../drop.ts";
import { isUnspecified } from "../ip/address.ts";
import { parseUnreachable, type Unreachable } from "../ip/icmp-error.ts";
import { type IpPacket, PROTOCOL } from "../ip/ip.ts";
import { type NdMessage, parseNd } from "../nd/nd.ts";
import { isLinkLocal } from "./aero-address.ts";
import { GROUP_MESSAGE_TYPE, type GroupMessage, parseGroupMessage } from "./group-message.ts";

/** A control message is what AERO nodes say to each other inside the tunnel, as opposed to pods' data. */
export type ControlMessage = NdMessage | DhcpMessage | Unreachable | GroupMessage;

/**
 * Tells the link's own messages from data, by their source: link-local, or unspecified for an error
 * (draft-templin-aerolink-55 §3.14). No pod can send from either. Returns nothing for data.
 */
export function parseControl(
  packet: IpPacket,
  dhcpOptionType: number = DHCP_OPTION_TYPE,
): ControlMessage | Drop | undefined {
  if (isUnspecified(packet.source)) return parseUnreachable(packet);
  if (!isLinkLocal(packet.source)) return undefined;
  if (packet.protocol === PROTOCOL.icmpv6)
    return packet.payload[0] === GROUP_MESSAGE_TYPE
      ? parseGroupMessage(packet)
      : (parseDhcpInDiscovery(packet, dhcpOptionType) ?? parseNd(packet));
  return packet.protocol === PROTOCOL.udp ? parseDhcp(packet) : drop("unsupported");
}
