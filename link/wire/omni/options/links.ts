/**
 * OMNI describes each of a node's underlays in an Interface Attributes sub-option. That has no port and no
 * DSCPs, so an extension of ours adds them.
 */
import type { LinkRegistration } from "../../nd/link-preference.ts";
import type { LinkLayerAddress } from "../../nd/nd-options.ts";
import { type Infrastructure, type InterfaceAttributes, NOWHERE } from "./multilink.ts";
import { type SubOption, valuesOf } from "./sub-options.ts";

const OTHER_TYPE = 1; // IANAifType-MIB
/** The OMNI link metric for each of AERO's four preferences. */
const METRICS = [1, 5, 10, 15];

/** Our Servers reassemble, and then encapsulate again: FMT-Forward is clear, and FMT-Mode set. */
export function attributesOf(
  link: LinkRegistration | undefined,
  server: Infrastructure = NOWHERE,
): InterfaceAttributes {
  const usual = link?.preferences.find(({ dscp }) => dscp === 0)?.preference ?? 2;
  const index = link ? link.linkId + 1 : 0;
  const format = { forward: false, mode: true, segmentBits: 0 };
  return { index, type: OTHER_TYPE, provider: 0, metric: METRICS[usual] ?? 1, ...format, server };
}

/** Returns one entry for each underlay, however many endpoints it has. */
export function describeLinks(links: readonly LinkLayerAddress[]): InterfaceAttributes[] {
  return links
    .filter(({ linkId }, place) => links.findIndex((other) => other.linkId === linkId) === place)
    .map((link) => attributesOf(link, link.server));
}

/**
 * `extended` are the links of our extension. A link that only the draft's sub-option names has no known
 * endpoint.
 */
export function linksIn(
  subOptions: readonly SubOption[],
  extended: readonly LinkLayerAddress[] = [],
): LinkLayerAddress[] {
  const attributes = valuesOf(subOptions, "attributes").filter(
    ({ index, metric }) => index > 0 && metric > 0,
  );
  const plain = attributes.map(({ index, metric }) => ({
    linkId: index - 1,
    preferences: [{ dscp: 0, preference: METRICS.findIndex((most) => metric <= most) }],
    endpoint: { address: 0n, port: 0 },
  }));
  return (extended.length > 0 ? extended : plain).map((link) => {
    const server = attributes.find(({ index }) => index === link.linkId + 1)?.server;
    return server?.id ? { ...link, server } : link;
  });
}
