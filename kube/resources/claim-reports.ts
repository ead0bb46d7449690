/**
 * A claim report is the AeroDocument in which a cluster tells its peers about a claim that may move between
 * them. The claim's home is the cluster whose range its prefixes come from, and its guests are the clusters that
 * borrow them.
 */
import { createHash } from "node:crypto";
import { Ajv } from "ajv";
import Type, { type Static } from "typebox";
import { MAX_CIDR_LENGTH } from "../../api/fields/common.ts";
import { clusterName, identity } from "../../api/fields/peer-description.ts";
import type { AeroDocument } from "../../api/kinds.ts";
import { MAX_DOCUMENT_KEY_LENGTH } from "../../api/limits.ts";
import { keyOf } from "../../api/object.ts";
import { MAX_CLAIM_PEERS } from "../../api/resources/aero-claim.ts";
import { covers, familyLength, familyOf, type Prefix, parsePrefix } from "../../link/wire/ip/address.ts";

export const CLAIMS_TOPIC = "claims";

const HOLD_FIELDS = {
  generation: Type.Integer({ minimum: 0, maximum: 2 ** 32 - 1 }),
  held: Type.Boolean(),
};

const Move = Type.Object({
  identity: identity("Where to."),
  cluster: clusterName("Its name."),
  ...HOLD_FIELDS,
});
/** The last time that a pod of some cluster took the claim. */
export type Move = Static<typeof Move>;

const Content = Type.Object({
  namespace: Type.String({ minLength: 1, maxLength: 63 }),
  name: Type.String({ minLength: 1, maxLength: 253 }),
  home: identity("The cluster whose prefixes they are."),
  /** The home offers these. Any other cluster takes them. */
  prefixes: Type.Array(Type.String({ maxLength: MAX_CIDR_LENGTH }), { maxItems: 2 }),
  /** The clusters that the home allows to take the claim. */
  peers: Type.Optional(Type.Array(identity("A cluster."), { maxItems: MAX_CLAIM_PEERS })),
  ...HOLD_FIELDS,
  /** From the home, for guests that do not hear from each other. */
  elsewhere: Type.Optional(Move),
});
export type ReportContent = Static<typeof Content>;

export interface Report extends Omit<ReportContent, "prefixes"> {
  /** Unset: it is this cluster's own. */
  readonly origin?: { readonly identity: string; readonly name: string };
  readonly prefixes: readonly Prefix[];
  /** Those of `prefixes` that lie in the ranges accepted from the origin. */
  readonly accepted: readonly Prefix[];
}

const isContent = new Ajv().compile<ReportContent>(Content);
const reports = new WeakMap<AeroDocument, Report | undefined>();

export function reportKey(claim: { readonly namespace?: string; readonly name: string }): string {
  const key = keyOf(claim);
  return key.length <= MAX_DOCUMENT_KEY_LENGTH ? key : createHash("sha256").update(key).digest("hex");
}

/** Returns undefined if it is of another topic, or malformed. */
export function reportOf(document: AeroDocument): Report | undefined {
  if (document.spec.topic !== CLAIMS_TOPIC) return undefined;
  if (!reports.has(document)) reports.set(document, parse(document));
  return reports.get(document);
}

function parse({ spec: { key, content, origin }, status }: AeroDocument): Report | undefined {
  try {
    const parsed: unknown = JSON.parse(content);
    if (!isContent(parsed) || reportKey(parsed) !== key) return undefined;
    const prefixes = parsed.prefixes.map(parsePrefix);
    const families = new Set(prefixes.map(({ address }) => familyOf(address)));
    if (families.size < prefixes.length || prefixes.some((it) => familyLength(it) > 64)) return undefined;
    const ranges = status?.prefixes?.map(parsePrefix) ?? [];
    const accepted = prefixes.filter((prefix) => !origin || ranges.some((range) => covers(range, prefix)));
    return { ...parsed, origin, prefixes, accepted };
  } catch {
    return undefined; // Neither JSON nor a CIDR can be checked but by parsing it.
  }
}

/** The reports, among those of one claim, of the clusters that the home names and that name it. */
export function guestsOf(
  home: string,
  peers: readonly string[] = [],
  all: readonly Report[],
): (Report & Required<Pick<Report, "origin">>)[] {
  return all.flatMap(({ origin, ...report }) =>
    origin && origin.identity !== home && report.home === home && peers.includes(origin.identity)
      ? [{ ...report, origin }]
      : [],
  );
}
