/** A Source is one cluster's export of a Service, cut down to what this cluster can reach and accepts. */

import type { AeroDocument } from "../../api/kinds.ts";
import { readyCondition } from "../../kube/resources/conditions.ts";
import {
  contains,
  type Family,
  familiesOf,
  familyOf,
  parseAddress,
  parsePrefix,
} from "../../link/wire/ip/address.ts";
import { narrow, type Offer, parseOffer } from "./offer.ts";

export interface Source {
  readonly identity: string;
  readonly name: string;
  /** It has only the addresses that may be used here. */
  readonly offer: Offer;
  /** The families in which this cluster reaches its pods. */
  readonly joined: readonly Family[];
  readonly reachable: boolean;
  /** By address. Only this cluster's own nodes mean anything here. */
  readonly nodes?: ReadonlyMap<string, string>;
}

export interface Reading {
  /** Unset if the document is malformed, or if the operator has yet to say what its origin may use. */
  readonly source?: Source;
  readonly refusal?: { readonly reason: "malformed" | "foreign_address"; readonly message: string };
}

/** Nothing in a peer's document is taken on trust but its status, which this cluster writes. */
export function readDocument(document: AeroDocument): Reading {
  const { origin, content } = document.spec;
  const health = readyCondition(document);
  if (!origin || !health) return {};
  const offer = parseOffer(content);
  if (typeof offer === "string") {
    return { refusal: { reason: "malformed", message: `the export of ${origin.name} is ignored: ${offer}` } };
  }

  const prefixes = (document.status?.prefixes ?? []).map(parsePrefix);
  const joined = familiesOf(prefixes);
  const foreign: string[] = [];
  const usable = narrow(offer, (text) => {
    const address = parseAddress(text);
    if (prefixes.some((prefix) => contains(prefix, address))) return true;
    // A whole family that is not joined is no one's fault: both clusters may have the same range.
    if (joined.includes(familyOf(address))) foreign.push(text);
    return false;
  });
  const { identity, name } = origin;
  const source = { identity, name, offer: usable, joined, reachable: health.status === "True" };
  if (foreign.length === 0) return { source };
  const message = `addresses of ${name} outside its accepted ranges are ignored: ${foreign.length}, such as ${foreign[0]}`;
  return { source, refusal: { reason: "foreign_address", message } };
}
