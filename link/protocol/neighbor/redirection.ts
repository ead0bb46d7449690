/**
 * Route optimization replaces a path through the Servers with a shorter one (draft-templin-aerolink-55 §3.17).
 * This file reads and builds its two messages, Predirect and Redirect, for both Clients and Servers.
 */

import { aeroAddress, embeddedAddress } from "../../wire/aero/aero-address.ts";
import {
  type Address,
  contains,
  familyLength,
  familyOf,
  fullLength,
  type Prefix,
  prefixOf,
} from "../../wire/ip/address.ts";
import { parseQuotedIp } from "../../wire/ip/ip.ts";
import type { Redirection } from "../../wire/nd/nd.ts";
import type { NdOptions } from "../../wire/nd/nd-options.ts";
import type { Context } from "../context.ts";
import { endpointId, MAX_PATHS } from "./neighbor.ts";
import type { RemotePrefix } from "./neighbor-cache.ts";

/** The prefix that a message speaks for, if its fields agree on one. */
export function claimedPrefix({ source, target, prefixLength, subject }: Redirection): Prefix | undefined {
  const address = embeddedAddress(target);
  const prefix = prefixOf(address, fullLength(familyOf(address), prefixLength));
  return source === target && prefix.address === address && contains(prefix, subject) ? prefix : undefined;
}

/** Returns nothing unless the message is consistent. A node whose Server gives no ID is known by its endpoint. */
export function remotePrefixOf({ table }: Context, message: Redirection): RemotePrefix | undefined {
  const prefix = claimedPrefix(message);
  const { links = [], generation = 0, clusterId = 0, credential, introduction } = message.options;
  const [first] = links;
  if (!prefix || !first || links.length > 2 * MAX_PATHS) return undefined;
  const nodeId = message.options.nodeId ?? table.neighborAt(first.endpoint)?.id ?? endpointId(first.endpoint);
  return { prefix, nodeId, links, clusterId, generation, subject: message.subject, credential, introduction };
}

export interface Statement {
  readonly kind: Redirection["kind"];
  /** The prefix spoken for, and the address in it that traffic uses. */
  readonly prefix: Prefix;
  readonly subject: Address;
  /** The other side's AERO address. */
  readonly destination: Address;
  readonly options: NdOptions;
}

export function redirection(context: Context, statement: Statement): Redirection {
  const { kind, prefix, subject, destination, options } = statement;
  const own = aeroAddress(prefix.address);
  return {
    kind,
    source: own,
    destination,
    target: own,
    prefixLength: familyLength(prefix),
    subject,
    options: { links: context.ownLinks(), timestamp: context.environment.wallClock(), ...options },
  };
}

/** The Redirect for a Predirect that reached the holder of `prefix`, or that holder's Server. */
export function redirectFor(
  context: Context,
  predirect: Redirection,
  prefix: Prefix,
  options: NdOptions = {},
): Redirection {
  const { nonce, redirected } = predirect.options;
  const quoted = redirected && parseQuotedIp(redirected);
  const asked = quoted?.kind === "ip" ? quoted.destination : undefined;
  return redirection(context, {
    kind: "redirect",
    prefix,
    subject: asked !== undefined && contains(prefix, asked) ? asked : embeddedAddress(predirect.destination),
    destination: predirect.source,
    options: { nonce, redirected, ...options },
  });
}
