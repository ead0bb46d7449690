/** How questions about leases, and their answers, are put in DHCPv6: draft-templin-aerolink-55 §3.15. */

import { LONGEST_PREFIX } from "../wire/aero/aero-address.ts";
import {
  type Association,
  buildDuid,
  type DhcpMessage,
  duidIdentifier,
  STATUS,
} from "../wire/dhcp/dhcpv6.ts";
import {
  FAMILIES,
  type Family,
  familyLength,
  familyOf,
  fullLength,
  type Prefix,
  unspecified,
} from "../wire/ip/address.ts";
import { uint32 } from "../wire/tlv.ts";
import type { Holder, LeaseAnswer, Want } from "./model.ts";

// Ours. Renewals only back up the session numbers and lease watches, which notice changes at once.
export const RENEW_SECONDS = 900;
const REBIND_SECONDS = 1800;
export const VALID_SECONDS = 3600;

const HOLDER_ID_BYTES = 16;

export const TRANSACTION_IDS = 2 ** 24;

/** Whether one of a Client's transactions began before another, by the arithmetic of RFC 1982. */
export function isEarlier(transaction: number, other: number): boolean {
  return (transaction - other + TRANSACTION_IDS) % TRANSACTION_IDS > TRANSACTION_IDS / 2;
}

/** Each holder is a DHCPv6 client of its own (§3.20). */
export function holderDuid(holder: Holder): Buffer {
  return buildDuid(Buffer.from(holder.id, "hex"));
}

export function holderOf(message: DhcpMessage): Holder | undefined {
  const identifier = duidIdentifier(message.clientId);
  if (identifier?.length !== HOLDER_ID_BYTES) return undefined;
  const id = identifier.toString("hex");
  const { pod, claim } = message.aero;
  return pod ? { id, pod, ...(claim && { claim }) } : { id };
}

export function serverDuid(id: number): Buffer {
  return buildDuid(uint32(id));
}

/** A holder has one IA_PD for each family, and the family is its IAID. */
export function association(family: Family, prefixes: readonly Prefix[], granted = false): Association {
  const seconds = granted ? VALID_SECONDS : 0;
  return {
    id: family,
    renewSeconds: granted ? RENEW_SECONDS : 0,
    rebindSeconds: granted ? REBIND_SECONDS : 0,
    prefixes: prefixes.map((prefix) => ({ prefix, preferredSeconds: seconds, validSeconds: seconds })),
  };
}

export function wantAssociations(wants: readonly Want[]): Association[] {
  return wants.map(({ family, length }) =>
    association(
      family,
      length === undefined ? [] : [{ address: unspecified(family), length: fullLength(family, length) }],
    ),
  );
}

/** Nothing unless each IA_PD is for a family of its own. */
export function wantsOf({ associations }: DhcpMessage): Want[] | undefined {
  const wants: Want[] = [];
  for (const { id, prefixes } of associations) {
    const family = FAMILIES.find((candidate) => candidate === id);
    const hint = prefixes[0]?.prefix;
    if (!family || wants.some((want) => want.family === family)) return undefined;
    if (hint && familyOf(hint.address) !== family) return undefined;
    wants.push(hint ? { family, length: familyLength(hint) } : { family });
  }
  return wants.length > 0 ? wants : undefined;
}

export function prefixAssociations(prefixes: readonly Prefix[], granted = false): Association[] {
  return FAMILIES.map((family) =>
    association(
      family,
      prefixes.filter((prefix) => familyOf(prefix.address) === family),
      granted,
    ),
  ).filter((each) => each.prefixes.length > 0);
}

export function prefixesOf({ associations }: DhcpMessage): Prefix[] {
  return associations.flatMap(({ prefixes }) => prefixes.map(({ prefix }) => prefix));
}

export type ReplyBody = Pick<DhcpMessage, "associations" | "status"> & {
  readonly generations?: readonly number[];
};

export function replyBody(request: DhcpMessage, answer: LeaseAnswer): ReplyBody {
  if (answer.kind === "unavailable") {
    return { associations: [], status: { code: STATUS.unspecFail, text: answer.message } };
  }
  if (answer.kind === "refused") {
    const asking = request.type === "request" || request.type === "solicit";
    const status = { code: asking ? STATUS.noPrefixAvail : STATUS.noBinding, text: answer.message };
    // The text goes in once, so that a Reply is never much larger than its request.
    const associations = request.associations.slice(0, FAMILIES.length).map(({ id }, index) => ({
      ...association(6, []),
      id,
      status: index === 0 ? status : { ...status, text: "" },
    }));
    return associations.length > 0 ? { associations } : { associations, status };
  }
  const delegations = answer.delegations.toSorted(
    (a, b) => familyOf(a.prefix.address) - familyOf(b.prefix.address),
  );
  if (delegations.length === 0) return { associations: [], status: { code: STATUS.success, text: "" } };
  return {
    associations: prefixAssociations(
      delegations.map(({ prefix }) => prefix),
      true,
    ),
    generations: delegations.map(({ generation }) => generation),
  };
}

export function answerOf(reply: DhcpMessage): LeaseAnswer {
  const statuses = [reply.status, ...reply.associations.map(({ status }) => status)];
  const failure = statuses.find((status) => status && status.code !== STATUS.success);
  const prefixes = prefixesOf(reply);
  if (failure && prefixes.length === 0) {
    const final = failure.code === STATUS.noBinding || failure.code === STATUS.noPrefixAvail;
    return { kind: final ? "refused" : "unavailable", message: failure.text };
  }
  if (prefixes.some((prefix) => familyLength(prefix) > LONGEST_PREFIX[familyOf(prefix.address)])) {
    return { kind: "unavailable", message: "the Server delegated a prefix that no AERO address can name" };
  }
  const generations = reply.aero.generations ?? [];
  return {
    kind: "granted",
    delegations: prefixes.map((prefix, i) => ({ prefix, generation: generations[i] ?? 0 })),
  };
}
