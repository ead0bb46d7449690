/** A host is a Client outside Kubernetes. This file names hosts, and says which prefixes each may hold. */

import type { AeroClient } from "../../api/kinds.ts";
import { clientName } from "../../api/names.ts";
import type { ClientTerms } from "../../link/trust/keyring.ts";
import { hostHolderId } from "../../link/wire/aero/identity.ts";
import {
  type Family,
  familyLength,
  familyOf,
  formatPrefix,
  type Prefix,
  parseAddress,
  parsePrefix,
  samePrefix,
} from "../../link/wire/ip/address.ts";
import type { EncryptionMode } from "../../link/wire/wireguard-addressing.ts";

/** No node's name has a colon, so a host can never be taken for a node. */
const HOST_MARK = "host:";

/** The name by which a Client is known on its link and in its leases: its node's, or `host:NAME`. */
export function enrolledName({ metadata, spec }: AeroClient): string {
  return spec.node ?? HOST_MARK + metadata.name;
}

/** The name of the AeroClient behind an enrolled name. Returns undefined for a node's. */
export function hostNameOf(enrolled: string): string | undefined {
  return enrolled.startsWith(HOST_MARK) ? enrolled.slice(HOST_MARK.length) : undefined;
}

/** The name of the AeroClient of a node or a host. */
export function resourceName(enrolled: string, link: string): string {
  return hostNameOf(enrolled) ?? clientName(enrolled, link);
}

export function termsOf(client: AeroClient): ClientTerms {
  const { publicAddresses = [], viaGateway = false, prefixes = [] } = client.spec;
  const name = enrolledName(client);
  const staticLeases = prefixes
    .map(parsePrefix)
    .map((prefix) => ({ holderId: hostHolderId(name, familyOf(prefix.address)), prefix }));
  return { name, publicAddresses: publicAddresses.map(parseAddress), viaGateway, staticLeases };
}

/**
 * Why a host may not join a link with this encryption. Returns undefined if it may, or if the Client is a node.
 */
export function clearTextRefusal(
  { metadata, spec }: AeroClient,
  encryption: EncryptionMode,
): string | undefined {
  if (spec.node || encryption === "wireguard" || spec.allowUnencrypted) return undefined;
  if (encryption !== "none")
    return `AeroLink "${spec.link}" is switching its encryption, and takes plain packets meanwhile`;
  return `AeroLink "${spec.link}" has encryption: none, so the host's traffic would cross the network in the clear. Set its encryption to wireguard, or set spec.allowUnencrypted on AeroClient ${metadata.name}`;
}

/** What a host is to ask for in that family. Returns undefined if its prefixes are fixed. */
export function hostWant(
  { spec }: AeroClient,
  family: Family,
): { family: Family; length?: number } | undefined {
  const length = family === 4 ? spec.ipv4PrefixLength : spec.prefixLength;
  return spec.prefixes ? undefined : { family, ...(length !== undefined && { length }) };
}

/** Why the host's enrolment does not allow it this prefix. Returns undefined if it does. */
export function whyHostMayNotHold(client: AeroClient, prefix: Prefix): string | undefined {
  const want = hostWant(client, familyOf(prefix.address));
  const isAllowed = want
    ? (want.length ?? familyLength(prefix)) === familyLength(prefix)
    : client.spec.prefixes?.some((text) => samePrefix(parsePrefix(text), prefix));
  return isAllowed ? undefined : `AeroClient ${client.metadata.name} does not allow ${formatPrefix(prefix)}`;
}
