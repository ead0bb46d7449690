/**
 * On an OMNI link, a Client's DHCPv6 message travels inside an RS, and the Server's answer inside an RA (§15
 * and §15.3).
 */

import { aeroAddress, infraAddress, PREFIX_SOLICITATION_ADDRESS } from "../../aero/aero-address.ts";
import {
  ALL_DHCP_SERVERS,
  buildDhcpBody,
  buildDuid,
  type DhcpMessage,
  duidIdentifier,
  isFromServer,
  parseDhcpBody,
} from "../../dhcp/dhcpv6.ts";
import type { Sender } from "../../dialect.ts";
import { type Drop, drop } from "../../drop.ts";
import {
  type Address,
  addressBytes,
  familyLength,
  isUnspecified,
  type Prefix,
  readAddress,
} from "../../ip/address.ts";
import { ALL_NODES, buildPrefixInformation, parsePrefixInformation } from "../../nd/router-discovery.ts";
import { uint32 } from "../../tlv.ts";
import { ALL_ROUTERS, msidOf } from "../address.ts";
import { buildExtensions, parseExtensions } from "../options/extensions.ts";
import { attributesOf, linksIn } from "../options/links.ts";
import { NO_SYNCHRONIZATION } from "../options/option.ts";
import {
  NODE_ID,
  nodeIdIn,
  nodeIdSubOption,
  type SubOption,
  UUID_BYTES,
  valuesOf,
} from "../options/sub-options.ts";
import { type OmniMessage, RA_PROXIED } from "./message.ts";

export const ROUTER_SECONDS = 600; // The example of §15.
/** Stands in for a length that the Client leaves to the pool, since 0 would release. */
const USUAL_LENGTH = 64;

export function toRouterMessage(message: DhcpMessage, sender: Sender): OmniMessage {
  return isFromServer(message.type) ? toAdvertisement(message, sender) : toSolicitation(message, sender);
}

function toSolicitation(message: DhcpMessage, { link }: Sender): OmniMessage {
  const { type, aero, proxiedFor } = message;
  const prefix = firstPrefix(message);
  const isHeld = prefix !== undefined && !isUnspecified(prefix.address);
  const addressee = message.serverId && duidIdentifier(message.serverId)?.readUInt32BE(0);
  const subOptions: SubOption[] = [
    { kind: "attributes", value: attributesOf(aero.registration ?? link) },
    dhcpOf(type === "request" ? { ...message, type: "solicit", rapidCommit: true } : message),
    ...buildExtensions({
      links: aero.registration && link && [{ ...link, ...aero.registration }],
      deletedLinks: aero.deletedLinks && Buffer.from(aero.deletedLinks.map((id) => id + 1)),
      proven: proxiedFor?.proven,
    }),
  ];
  if (aero.handover && addressee)
    subOptions.push({ kind: "departure", value: { firstHop: addressee, hub: addressee } });
  if (proxiedFor)
    subOptions.push(nodeIdSubOption(proxiedFor.nodeId), { kind: "origin", value: proxiedFor.from });
  const prefixLength = type === "release" ? 0 : prefix ? familyLength(prefix) : USUAL_LENGTH;
  return {
    kind: "rs",
    source: isHeld ? aeroAddress(prefix.address) : 0n,
    destination: message.destination === ALL_DHCP_SERVERS ? ALL_ROUTERS : message.destination,
    header: { ...NO_SYNCHRONIZATION, prefixLength },
    subOptions,
    others: [],
  };
}

function toAdvertisement(message: DhcpMessage, { source, link }: Sender): OmniMessage {
  const { registrationReply: reply } = message.aero;
  const prefix = firstPrefix(message);
  const firstHop = { id: msidOf(source), address: link?.endpoint.address ?? 0n };
  const echoed = reply && { linkId: reply.linkId, preferences: reply.preferences ?? [] };
  const origin: SubOption[] = reply ? [{ kind: "origin", value: reply.observed }] : [];
  return {
    kind: "ra",
    source: message.source,
    destination: prefix ? aeroAddress(prefix.address) : ALL_NODES,
    flags: message.source === source ? 0 : RA_PROXIED,
    routerSeconds: ROUTER_SECONDS,
    header: { ...NO_SYNCHRONIZATION, prefixLength: prefix ? familyLength(prefix) : 0 },
    subOptions: [{ kind: "attributes", value: attributesOf(echoed, firstHop) }, ...origin, dhcpOf(message)],
    others: advertisePrefixes(reply?.servicePrefixes ?? []),
  };
}

/** Neither on-link nor for autoconfiguration: they only say what the link serves. */
export function advertisePrefixes(prefixes: readonly Prefix[]): Buffer[] {
  return prefixes.map((prefix) =>
    buildPrefixInformation({ prefix, validSeconds: ROUTER_SECONDS, preferredSeconds: ROUTER_SECONDS }, 0),
  );
}

export function fromRouterMessage(message: OmniMessage): DhcpMessage | Drop {
  const { kind, source, destination, subOptions } = message;
  const [bytes] = valuesOf(subOptions, "dhcp");
  const body = bytes ? parseDhcpBody(bytes) : drop("unsupported");
  if (body.kind === "drop") return body;
  if (isFromServer(body.type) !== (kind === "ra")) return drop("malformed");

  const { links, deletedLinks, proven = false } = parseExtensions(subOptions);
  const [link] = linksIn(subOptions, links);
  const [origin] = valuesOf(subOptions, "origin");
  const { registration: _, registrationReply: __, deletedLinks: ___, ...aero } = body.aero;
  const common = {
    ...body,
    clientId: fromOmniDuid(body.clientId),
    serverId: body.serverId && fromOmniDuid(body.serverId),
  };
  if (kind === "ra") {
    const servicePrefixes = message.others.flatMap((option) => parsePrefixInformation(option) ?? []);
    const registrationReply = link && origin && { linkId: link.linkId, observed: origin, servicePrefixes };
    return { ...common, source, destination, aero: { ...aero, registrationReply } };
  }
  const nodeId = nodeIdIn(subOptions);
  return {
    ...common,
    source: PREFIX_SOLICITATION_ADDRESS,
    destination: destination === ALL_ROUTERS ? ALL_DHCP_SERVERS : destination,
    aero: {
      ...aero,
      registration: link && { linkId: link.linkId, preferences: link.preferences },
      deletedLinks: deletedLinks && Array.from(deletedLinks, (index) => index - 1),
    },
    ...(nodeId && origin && { proxiedFor: { nodeId, proven, from: origin } }),
  };
}

/** ALREQ, ALREP and ALDEL are AERO's alone. */
function dhcpOf(message: DhcpMessage): SubOption {
  const value = buildDhcpBody({
    ...message,
    clientId: toOmniDuid(message.clientId),
    serverId: message.serverId && toOmniDuid(message.serverId),
    aero: { ...message.aero, registration: undefined, registrationReply: undefined, deletedLinks: undefined },
  });
  return { kind: "dhcp", value };
}

function firstPrefix({ associations }: DhcpMessage): Prefix | undefined {
  return associations.findLast(({ prefixes }) => prefixes.length > 0)?.prefixes[0]?.prefix;
}

/** An OMNI DUID says what its identifier is (§12.2.12): a holder's is a UUID, and a Server's its ADM-LLA. */
function toOmniDuid(duid: Buffer): Buffer {
  const identifier = duidIdentifier(duid);
  if (identifier?.length === UUID_BYTES)
    return buildDuid(Buffer.concat([Buffer.of(NODE_ID.uuid), identifier]));
  if (identifier?.length !== 4) return duid;
  const address: Address = infraAddress(identifier.readUInt32BE(0));
  return buildDuid(Buffer.concat([Buffer.of(NODE_ID.ipv6), addressBytes(address)]));
}

function fromOmniDuid(duid: Buffer): Buffer {
  const identifier = duidIdentifier(duid);
  if (identifier?.length !== 1 + UUID_BYTES) return duid;
  if (identifier[0] === NODE_ID.ipv6) return buildDuid(uint32(msidOf(readAddress(identifier, 1))));
  return identifier[0] === NODE_ID.uuid ? buildDuid(identifier.subarray(1)) : duid;
}
