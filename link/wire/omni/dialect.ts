/**
 * The roles speak in AERO's control messages on every link. This dialect translates them to and from OMNI's,
 * which are all RS, RA, NS or NA with an OMNI option.
 */

import { infraAddress, PREFIX_SOLICITATION_ADDRESS } from "../aero/aero-address.ts";
import type { ControlMessage } from "../aero/control.ts";
import type { GroupMessage } from "../aero/group-message.ts";
import { isControl } from "../aero/signature.ts";
import type { Dialect, Sender } from "../dialect.ts";
import { type Drop, drop } from "../drop.ts";
import type { Address } from "../ip/address.ts";
import { buildUnreachableBody, parseUnreachableBody } from "../ip/icmp-error.ts";
import { unsolicitedFrom } from "../nd/nd.ts";
import { ALL_NODES } from "../nd/router-discovery.ts";
import { msidOf, ulaOf } from "./address.ts";
import {
  buildOmniMessage,
  NA_FLAG,
  type OmniMessage,
  parseOmniMessage,
  RA_PROXIED,
} from "./messages/message.ts";
import { fromNeighborMessage, toNeighborMessage } from "./messages/neighbor-messages.ts";
import { fromRouterMessage, toRouterMessage } from "./messages/registration.ts";
import { addMac, addSignature, PROOF_BYTES, removeSignature } from "./messages/signature.ts";
import { MIN_PATH_MTU } from "./oal/carrier.ts";
import { classify } from "./oal/classify.ts";
import { ATOMIC_OVERHEAD, buildAtomic, nextHeaderOf, parseAtomic } from "./oal/oal-packet.ts";
import { buildExtensions, parseExtensions } from "./options/extensions.ts";
import { NO_SYNCHRONIZATION } from "./options/option.ts";
import { buildJoinPrune, parseJoinPrune } from "./options/pim.ts";
import { type SubOption, valuesOf } from "./options/sub-options.ts";
import type { OmniSettings } from "./settings.ts";

/** An error that quotes at most this much fits the smallest path unfragmented. */
const MAX_QUOTE_BYTES = 192;
const ON_UNDERLAY = 0x80;
const NO_PREFIX = { ...NO_SYNCHRONIZATION, prefixLength: 0 };

export function omniDialect({ optionType, ulaPrefix }: OmniSettings): Dialect {
  return {
    addSignature,
    addMac,
    removeSignature,
    minPathMtu: MIN_PATH_MTU,
    classify,
    build(message, sender = { source: PREFIX_SOLICITATION_ADDRESS }, probeBytes = 0, proof = "signature") {
      return buildOmniMessage(
        toOmni(message, sender),
        optionType,
        probeBytes - ATOMIC_OVERHEAD - PROOF_BYTES[proof],
      );
    },
    parse(packet) {
      if (!isControl(packet)) return undefined;
      const message = parseOmniMessage(packet, optionType);
      return message.kind === "drop" ? message : fromOmni(message);
    },
    frame(packet, identification) {
      const anyone = ulaOf(ulaPrefix, PREFIX_SOLICITATION_ADDRESS);
      const ends = { source: anyone, destination: ALL_NODES };
      return buildAtomic({ form: "full", ...ends, nextHeader: nextHeaderOf(packet), identification }, packet);
    },
    unframe: parseAtomic,
  };
}

function toOmni(message: ControlMessage, sender: Sender): OmniMessage {
  if (message.kind === "dhcp") return toRouterMessage(message, sender);
  if (message.kind === "unreachable") {
    // An IPv4 packet is quoted in the same ICMPv6 form.
    const value = buildUnreachableBody(6, message.cause, message.quoted.bytes.subarray(0, MAX_QUOTE_BYTES));
    return unsolicited(sender.source, [{ kind: "error", value }]);
  }
  if (message.kind === "groups") return toJoinPrune(message);
  const hub = message.options.failedHub;
  if (hub === undefined) return toNeighborMessage(message);
  const ends = { source: infraAddress(hub), destination: ALL_NODES };
  return {
    kind: "ra",
    ...ends,
    flags: RA_PROXIED,
    routerSeconds: 0,
    header: NO_PREFIX,
    subOptions: [],
    others: [],
  };
}

function fromOmni(message: OmniMessage): ControlMessage | Drop {
  const { kind, source, subOptions } = message;
  if (kind === "ra" && message.routerSeconds === 0)
    return unsolicitedFrom(source, { failedHub: msidOf(source) });
  if (kind === "rs" || kind === "ra") return fromRouterMessage(message);
  const [[error], [pim]] = [valuesOf(subOptions, "error"), valuesOf(subOptions, "pim")];
  if (kind === "na" && error) return parseUnreachableBody(6, error);
  return kind === "na" && pim ? fromJoinPrune(message, pim) : fromNeighborMessage(message);
}

function unsolicited(source: Address, subOptions: readonly SubOption[]): OmniMessage {
  const ends = { source, destination: ALL_NODES, target: source };
  return { kind: "na", ...ends, flags: NA_FLAG.router, header: NO_PREFIX, subOptions, others: [] };
}

/** PIM has no field for how far a listener is, so an extension has a byte for each group. */
function toJoinPrune({ source, destination, updates }: GroupMessage): OmniMessage {
  const interests = updates.map((it) =>
    it.verb === "join" ? it.distance | (it.onUnderlay ? ON_UNDERLAY : 0) : 0,
  );
  const pim: SubOption = { kind: "pim", value: buildJoinPrune(destination, updates) };
  return unsolicited(source, [pim, ...buildExtensions({ interests: Buffer.from(interests) })]);
}

function fromJoinPrune({ source, subOptions }: OmniMessage, pim: Buffer): GroupMessage | Drop {
  const { interests } = parseExtensions(subOptions);
  const updates = parseJoinPrune(pim)?.map((item, place) => {
    const byte = interests?.[place] ?? 0;
    const interest = { distance: byte & ~ON_UNDERLAY, onUnderlay: (byte & ON_UNDERLAY) !== 0 };
    return item.verb === "join" ? { ...item, ...interest } : item;
  });
  return updates
    ? { kind: "groups", source, destination: PREFIX_SOLICITATION_ADDRESS, updates }
    : drop("malformed");
}
