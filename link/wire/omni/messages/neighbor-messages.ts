/**
 * On an OMNI link, probes, Predirects and Redirects all travel as NS and NA. docs/omni.md has our reading of
 * the exchange that finds a direct path.
 */

import {
  embeddedAddress,
  isLinkLocal,
  LONGEST_PREFIX,
  PREFIX_SOLICITATION_ADDRESS,
} from "../../aero/aero-address.ts";
import { type Drop, drop } from "../../drop.ts";
import { type Address, addressBytes, familyOf, readAddress } from "../../ip/address.ts";
import type { NdMessage } from "../../nd/nd.ts";
import { buildNdOptions, type NdOptions, parseNdOptions } from "../../nd/nd-options.ts";
import { ALL_NODES } from "../../nd/router-discovery.ts";
import { solicitedNodeAddress } from "../address.ts";
import { adaptationIn, subOptionsOf, synchronizationOf } from "../options/adaptation-options.ts";
import { buildExtensions, parseExtensions } from "../options/extensions.ts";
import { describeLinks, linksIn } from "../options/links.ts";
import { nodeIdIn, nodeIdSubOption, type SubOption, valuesOf } from "../options/sub-options.ts";
import { NA_FLAG, type OmniMessage } from "./message.ts";

const ADDRESS_BYTES = 16;
const MAX_TRIGGER_BYTES = 64;

export function toNeighborMessage(message: NdMessage): OmniMessage {
  const { source, target, options } = message;
  const { nonce, timestamp, adaptation = {} } = options;
  const isResolution = "subject" in message;
  const common = {
    source,
    header: { ...synchronizationOf(adaptation), prefixLength: isResolution ? message.prefixLength : 0 },
    subOptions: describe(options, isResolution ? message.subject : undefined),
    others: [buildNdOptions({ nonce, timestamp }, Infinity)],
  };
  const { destination } = message;
  switch (message.kind) {
    case "solicitation":
      return { kind: "ns", ...common, destination, target };
    case "predirect":
      return { kind: "ns", ...common, destination: solicitedNodeAddress(destination), target: destination };
    case "redirect":
      return {
        kind: "na",
        ...common,
        destination,
        target,
        flags: NA_FLAG.router | NA_FLAG.solicited | NA_FLAG.override,
      };
    case "advertisement": {
      const flags = NA_FLAG.router | (message.solicited ? NA_FLAG.solicited : NA_FLAG.override);
      const isToAnyone = !message.solicited && destination === PREFIX_SOLICITATION_ADDRESS;
      return { kind: "na", ...common, destination: isToAnyone ? ALL_NODES : destination, target, flags };
    }
  }
}

function describe(options: NdOptions, subject: Address | undefined): SubOption[] {
  const { links = [], adaptation = {}, observed, nodeId, redirected } = options;
  const attributes = describeLinks(links);
  const subOptions = subOptionsOf(adaptation, attributes[0]);
  for (const value of attributes) subOptions.push({ kind: "attributes", value });
  if (observed) subOptions.push({ kind: "origin", value: observed.endpoint });
  if (nodeId) subOptions.push(nodeIdSubOption(nodeId));
  const extensions = buildExtensions({
    ...options,
    known: observed?.known,
    bulk: adaptation.bulk,
    selects: adaptation.selectors !== undefined,
    subject: subject === undefined ? undefined : addressBytes(subject, 6),
    trigger: redirected?.subarray(0, MAX_TRIGGER_BYTES),
  });
  return [...subOptions, ...extensions];
}

export function fromNeighborMessage(message: OmniMessage): NdMessage | Drop {
  const { kind, source, target = 0n, flags = 0, header, subOptions } = message;
  const standard = parseNdOptions(Buffer.concat(message.others));
  if (standard.kind === "drop") return standard;
  const extensions = parseExtensions(subOptions);
  const { generation, session, clusterId, credential, introduction, trigger, known = false } = extensions;
  const [origin] = valuesOf(subOptions, "origin");
  const links = linksIn(subOptions, extensions.links);
  const options: NdOptions = {
    ...{ generation, session, clusterId, credential, introduction },
    quietMs: extensions.quietMs,
    bareSources: extensions.bareSources,
    agreement: extensions.agreement,
    nonce: standard.options.nonce,
    timestamp: standard.options.timestamp,
    links: links.length > 0 ? links : undefined,
    nodeId: nodeIdIn(subOptions),
    observed: origin && { endpoint: origin, known },
    redirected: trigger,
    adaptation: adaptationIn(message, extensions),
  };

  const solicited = (flags & NA_FLAG.solicited) !== 0;
  const { prefixLength } = header;
  const isResolution = prefixLength > 0 && !options.adaptation?.vector && (kind === "ns" || solicited);
  const named = kind === "ns" ? target : message.destination;
  const destination = named === ALL_NODES ? PREFIX_SOLICITATION_ADDRESS : named;
  if (![source, destination, target].every(isLinkLocal)) return drop("malformed");
  const common = { source, destination, target, options };
  if (!isResolution)
    return kind === "ns"
      ? { kind: "solicitation", ...common }
      : { kind: "advertisement", solicited, ...common };

  const base = embeddedAddress(source);
  if (prefixLength > LONGEST_PREFIX[familyOf(base)]) return drop("malformed");
  const subject = extensions.subject?.length === ADDRESS_BYTES ? readAddress(extensions.subject, 0) : base;
  if (kind === "ns") return { kind: "predirect", ...common, target: source, prefixLength, subject };
  return { kind: "redirect", ...common, prefixLength, subject };
}
