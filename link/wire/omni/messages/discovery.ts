/**
 * A host can find the nearest Server by sending an RS to an anycast address, over any number of hops (§15.2).
 * The answer is not signed, since the host knows no key yet. It gives only an address, at which the host then
 * has the Server prove the link's key.
 */

import { infraAddress } from "../../aero/aero-address.ts";
import type { Address, Endpoint, Prefix } from "../../ip/address.ts";
import { PROTOCOL } from "../../ip/ip.ts";
import { ONLY_LINK } from "../../nd/link-preference.ts";
import { buildNdOptions, parseNdOptions } from "../../nd/nd-options.ts";
import { ALL_NODES } from "../../nd/router-discovery.ts";
import { ALL_ROUTERS, ANY_LINK, anycastAddress, isIpv6, subnetIdOf, temporaryUla } from "../address.ts";
import type { OalIdentity } from "../oal/checksum.ts";
import { buildAtomic, parseAtomic } from "../oal/oal-packet.ts";
import { attributesOf } from "../options/links.ts";
import { NO_SYNCHRONIZATION } from "../options/option.ts";
import { type SubOption, valuesOf } from "../options/sub-options.ts";
import { EXPERIMENTAL_NUMBER, type OmniSettings } from "../settings.ts";
import { buildOmniMessage, type MessageKind, type OmniMessage, parseOmniMessage } from "./message.ts";
import { advertisePrefixes, ROUTER_SECONDS } from "./registration.ts";

/** An answer is never longer than its question, so a forged source gains nothing. */
const QUESTION_BYTES = 448;
/** For a nonce and a Temporary ULA. */
export const DISCOVERY_RANDOM_BYTES = 14;
const MAX_ADVERTISED_PREFIXES = 6;
const HEADER = { ...NO_SYNCHRONIZATION, prefixLength: 64 };

export interface Discovered {
  readonly id: number;
  readonly address: Address;
  readonly servicePrefixes: readonly Prefix[];
}

/** The IPv4 address, and then the IPv6 ones: for each service prefix and for any, of this link and of any. */
export function anycastAddresses(
  { anycast, ulaPrefix }: OmniSettings,
  servicePrefixes: readonly Prefix[],
): Address[] {
  if (anycast === undefined) return [];
  const links = [ANY_LINK, subnetIdOf(ulaPrefix)];
  const ipv6 = [undefined, ...servicePrefixes].flatMap((it) =>
    links.map((link) => anycastAddress(anycast, it, link)),
  );
  return [anycast, ...ipv6];
}

/** `anycast` is of either family. The asker knows no domain, so its Temporary ULA has a Global ID of zero. */
export function buildDiscovery(anycast: Address, random: Buffer): Buffer {
  const subOptions: SubOption[] = [{ kind: "attributes", value: attributesOf(ONLY_LINK) }];
  const others = [buildNdOptions({ nonce: nonceOf(random) }, Infinity)];
  const message = {
    kind: "rs",
    source: 0n,
    destination: ALL_ROUTERS,
    header: HEADER,
    subOptions,
    others,
  } as const;
  const source = temporaryUla(0xfdn << 120n, random.readBigUInt64BE(6));
  const ends = {
    source,
    destination: isIpv6(anycast) ? anycast : anycastAddress(anycast, undefined, ANY_LINK),
  };
  const packet = buildOmniMessage(message, EXPERIMENTAL_NUMBER, QUESTION_BYTES);
  return buildAtomic(
    { form: "full", ...ends, nextHeader: PROTOCOL.ipv6, identification: random.readUInt32BE(6) },
    packet,
  );
}

/** Nothing unless it is an RS for one of the link's anycast addresses. */
export function answerDiscovery(
  payload: Buffer,
  from: Endpoint,
  self: Discovered,
  settings: OmniSettings,
): Buffer | undefined {
  const question = open(payload, "rs");
  const [attributes] = valuesOf(question?.subOptions ?? [], "attributes");
  if (!question || !attributes) return undefined;
  if (!anycastAddresses(settings, self.servicePrefixes).includes(question.oal.destination)) return undefined;

  const subOptions: SubOption[] = [
    { kind: "attributes", value: { ...attributes, server: self } },
    { kind: "attributes", value: attributesOf(undefined, self) },
    { kind: "origin", value: from },
  ];
  const prefixes = advertisePrefixes(self.servicePrefixes.slice(0, MAX_ADVERTISED_PREFIXES));
  const others = [...prefixes, buildNdOptions({ nonce: question.nonce }, Infinity)];
  const ends = { source: infraAddress(self.id), destination: ALL_NODES };
  const message = {
    kind: "ra",
    ...ends,
    routerSeconds: ROUTER_SECONDS,
    header: HEADER,
    subOptions,
    others,
  } as const;
  const { oal } = question;
  const header = { form: "full", ...oal, source: oal.destination, destination: oal.source } as const;
  const answer = buildAtomic(header, buildOmniMessage(message, EXPERIMENTAL_NUMBER));
  return answer.length <= payload.length ? answer : undefined;
}

/** The Server's own address, if this answers the question that was made from `random`. */
export function parseDiscoveryAnswer(payload: Buffer, random: Buffer): Address | undefined {
  const answer = open(payload, "ra");
  if (!answer?.nonce?.equals(nonceOf(random))) return undefined;
  return (
    valuesOf(answer.subOptions, "attributes").find(({ index }) => index === 0)?.server.address || undefined
  );
}

function nonceOf(random: Buffer): Buffer {
  return random.subarray(0, 6);
}

/** Discovery has the usual option type whatever the link's is, which the asker cannot know. */
function open(
  payload: Buffer,
  kind: MessageKind,
): (OmniMessage & { oal: OalIdentity; nonce?: Buffer }) | undefined {
  const packet = parseAtomic(payload);
  if (packet.kind === "drop") return undefined;
  const message = parseOmniMessage(packet, EXPERIMENTAL_NUMBER);
  if (message.kind !== kind) return undefined;
  const standard = parseNdOptions(Buffer.concat(message.others));
  return standard.kind === "drop"
    ? undefined
    : { ...message, oal: packet.oal, nonce: standard.options.nonce };
}
