/** What Clients and Servers share of route optimization: draft-templin-aerolink-55 §3.17. */
import {
  type Address,
  contains,
  type Endpoint,
  familyLength,
  familyOf,
  fullLength,
  type Prefix,
  prefixOf,
} from "../wire/address.ts";
import { aeroAddress, embeddedAddress } from "../wire/aero-address.ts";
import { parseQuotedIp } from "../wire/ip.ts";
import { ONLY_LINK } from "../wire/link-preference.ts";
import type { Redirection } from "../wire/nd.ts";
import type { NdOptions } from "../wire/nd-options.ts";
import type { Context } from "./context.ts";
import type { Sighting } from "./neighbor-cache.ts";

/** What a Client writes in its link-layer address option. Its Server knows better, NAT included. */
export const UNFILLED: Endpoint = { address: 0n, port: 0 };

/** The prefix that a message speaks for, if its fields agree on one. */
export function claimedPrefix({ source, target, prefixLength, subject }: Redirection): Prefix | undefined {
  const address = embeddedAddress(target);
  const prefix = prefixOf(address, fullLength(familyOf(address), prefixLength));
  return source === target && prefix.address === address && contains(prefix, subject) ? prefix : undefined;
}

/** Nothing unless the message is consistent and names an endpoint that we could reach. */
export function sightingOf(context: Context, message: Redirection): Sighting | undefined {
  const prefix = claimedPrefix(message);
  const { links = [], generation = 0 } = message.options;
  const link = links.find(({ endpoint }) => endpoint.port !== 0 && context.localEndpoint(endpoint.address));
  return prefix && link && { prefix, peer: link.endpoint, generation, subject: message.subject };
}

export interface Statement {
  readonly kind: Redirection["kind"];
  /** The prefix spoken for, the address in it that traffic uses, and where it can be reached. */
  readonly prefix: Prefix;
  readonly subject: Address;
  readonly endpoint: Endpoint;
  /** The other side's AERO address. */
  readonly destination: Address;
  readonly options: NdOptions;
}

export function redirection(context: Context, statement: Statement): Redirection {
  const { kind, prefix, subject, endpoint, destination, options } = statement;
  const own = aeroAddress(prefix.address);
  return {
    kind,
    source: own,
    destination,
    target: own,
    prefixLength: familyLength(prefix),
    subject,
    options: { links: [{ ...ONLY_LINK, endpoint }], timestamp: context.environment.wallClock(), ...options },
  };
}

/** The Redirect for a Predirect that reached the holder of `prefix`, or that holder's Server. */
export function redirectFor(
  context: Context,
  predirect: Redirection,
  holder: Pick<Statement, "prefix" | "endpoint"> & { readonly generation?: number },
): Redirection {
  const { nonce, redirected } = predirect.options;
  const quoted = redirected && parseQuotedIp(redirected);
  const asked = quoted?.kind === "ip" ? quoted.destination : undefined;
  return redirection(context, {
    kind: "redirect",
    prefix: holder.prefix,
    subject:
      asked !== undefined && contains(holder.prefix, asked) ? asked : embeddedAddress(predirect.destination),
    endpoint: holder.endpoint,
    destination: predirect.source,
    options: { nonce, redirected, generation: holder.generation },
  });
}
