/**
 * A host finds its link's Servers by address or in the DNS. This file has the lookup, and the records that an
 * administrator publishes for it (draft-templin-aerolink-55 §3.5, §3.15.2).
 */
import { lookup } from "node:dns/promises";
import { readFile } from "node:fs/promises";
import { isIP } from "node:net";
import { type Address, familyOf, formatAddress, type Prefix, parseAddress } from "../wire/ip/address.ts";

const LINK_LABEL = "linkupnetworks";
const REGISTRY = "aero.linkupnetworks.net";
const HOST_NAME = /^(?=.{1,253}$)(?:[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?(?:\.(?!$)|$))+$/;
const RESOLVER_CONFIG = "/etc/resolv.conf";
const NIBBLES = 32;

/** A host asks at most this many of the addresses that DNS and its flags give. */
const MAX_SERVER_ADDRESSES = 16;

/** Throws a `RangeError` unless the text is an IP address or a host's name. */
export function parseServerName(typed: string): string {
  const text = typed.trim();
  if (isIP(text)) return formatAddress(parseAddress(text));
  const name = dnsName(text);
  if (!name) throw new RangeError(`${JSON.stringify(text)} is neither an IP address nor a DNS name`);
  return name;
}

/** `linkupnetworks.DOMAIN`, or another label's. Throws a `RangeError` if that is no DNS name. */
export function linkDomainName(domain: string, label: string = LINK_LABEL): string {
  const name = nameIn(domain, label);
  if (!name) throw new RangeError(`${JSON.stringify(domain)} is not a DNS domain`);
  return name;
}

function nameIn(domain: string, label: string = LINK_LABEL): string | undefined {
  return dnsName(domain) && dnsName(`${label}.${domain}`);
}

/** A resolver would take a name that ends in a number for an IPv4 address. */
function dnsName(text: string): string | undefined {
  const name = text.toLowerCase().replace(/\.$/, "");
  return HOST_NAME.test(name) && !/(^|\.)\d+$/.test(name) ? name : undefined;
}

/** The link's name in each of the connection's DNS suffixes. Of several `search` and `domain` lines, the last counts. */
export function namesInSearchList(resolverConfig: string): string[] {
  const lines = [...resolverConfig.matchAll(/^(?:search|domain)[ \t]+([^#;\n]*)/gm)];
  return (lines.at(-1)?.[1] ?? "").split(/\s+/).flatMap((domain) => nameIn(domain) ?? []);
}

/** With no names, those of the search list, which changes as the host moves. Rejects if none has an address. */
export async function findServers(given: readonly string[]): Promise<Address[]> {
  const names =
    given.length > 0 ? given : namesInSearchList(await readFile(RESOLVER_CONFIG, "utf8").catch(() => ""));
  if (names.length === 0)
    throw new Error(
      `${RESOLVER_CONFIG} has no search domain to look for Servers in; give --server or --domain`,
    );
  const results = await Promise.allSettled(names.map((name) => lookup(name, { all: true })));
  const found = results
    .flatMap((result) => (result.status === "fulfilled" ? result.value : []))
    .filter(({ address }) => !address.includes("%"))
    .map(({ address }) => parseAddress(address));
  // Sorted, since a DNS server may rotate its answers.
  if (found.length > 0)
    return [...new Set(found)].sort((a, b) => (a < b ? -1 : 1)).slice(0, MAX_SERVER_ADDRESSES);
  const causes = results.map(
    (result, i) => `${names[i]} (${"reason" in result ? result.reason.code : "none"})`,
  );
  throw new Error(`DNS has no address for ${causes.join(", ")}`);
}

/** Lines of a zone file: the link's name, then a wildcard for each IPv6 service prefix. */
export function linkRecords(
  domain: string,
  servers: readonly Address[],
  ranges: readonly Prefix[],
): string[] {
  const name = `${linkDomainName(domain)}.`;
  return [
    ...servers.map((it) => `${name} IN ${familyOf(it) === 4 ? "A" : "AAAA"} ${formatAddress(it)}`),
    ...ranges
      .filter(({ address }) => familyOf(address) === 6)
      .flatMap(reverseNames)
      .map((reversed) => `${["*", ...reversed, REGISTRY].join(".")}. IN PTR ${name}`),
  ];
}

/** A label holds four bits (RFC 3596 §2.5), so a length between two labels takes up to eight names. */
function reverseNames({ address, length }: Prefix): string[][] {
  const labels = Math.ceil(length / 4);
  return Array.from({ length: 2 ** (4 * labels - length) }, (_, index) => {
    const part = address + (BigInt(index) << BigInt(128 - 4 * labels));
    return [...part.toString(16).padStart(NIBBLES, "0").slice(0, labels)].reverse();
  });
}
