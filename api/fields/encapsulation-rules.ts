/**
 * These rules say which options of an `encapsulation` cannot go together. Each is written once, and yields both
 * CEL for the API server and a check for manifests in files.
 */
import type { Rule } from "./common.ts";

interface Condition {
  readonly cel: string;
  holds(encapsulation: object): boolean;
}

function valueAt(object: unknown, path: string): unknown {
  return path
    .split(".")
    .reduce((part, name) => (part as Record<string, unknown> | undefined)?.[name], object);
}

function has(path: string): Condition {
  const steps = path.split(".").map((_, place, names) => `has(self.${names.slice(0, place + 1).join(".")})`);
  return { cel: `(${steps.join(" && ")})`, holds: (it) => valueAt(it, path) !== undefined };
}

function is(path: string, ...values: readonly (string | boolean)[]): Condition {
  const list = values.map((value) => (typeof value === "string" ? `'${value}'` : value));
  return {
    cel: `(${has(path).cel} && self.${path} in [${list.join(", ")}])`,
    holds: (it) => values.some((value) => value === valueAt(it, path)),
  };
}

const on = (path: string): Condition => is(path, true);
const not = ({ cel, holds }: Condition): Condition => ({ cel: `!${cel}`, holds: (it) => !holds(it) });
const any = (...some: Condition[]): Condition => ({
  cel: `(${some.map(({ cel }) => cel).join(" || ")})`,
  holds: (it) => some.some(({ holds }) => holds(it)),
});
const both = (a: Condition, b: Condition): Condition => not(any(not(a), not(b)));

const usesUdp = both(
  is("type", "ip-in-udp", "gre-in-udp", "mpls-in-udp", "gue", "seal"),
  not(has("seal.protocolNumber")),
);
const needsSecret = any(on("dtls"), has("gue.security"), on("seal.integrity"));
const OWNERS = { gre: "gre-in-udp", mpls: "mpls-in-udp", gue: "gue", seal: "seal" };

/** Where the first holds, so must the second. */
const REQUIREMENTS: readonly [Condition, Condition, string][] = [
  ...Object.entries(OWNERS).map(([field, type]): [Condition, Condition, string] => [
    has(field),
    is("type", type),
    `${field} needs type: ${type}`,
  ]),
  [
    any(has("port"), has("entropy"), has("udpChecksum")),
    usesUdp,
    "port, entropy and udpChecksum are for the formats in UDP",
  ],
  [
    on("dtls"),
    is("type", "ip-in-udp", "gre-in-udp", "mpls-in-udp", "gue"),
    "dtls needs type ip-in-udp, gre-in-udp, mpls-in-udp or gue",
  ],
  [
    both(on("dtls"), is("type", "ip-in-udp")),
    has("port"),
    "ip-in-udp with dtls has no usual port, so it needs port",
  ],
  [
    on("entropy"),
    not(any(on("dtls"), on("gre.sequence"))),
    "entropy cannot go with dtls or gre.sequence, which keep to one source port",
  ],
  [
    is("fragmentation", "header"),
    is("type", "gre-in-udp", "gue"),
    "fragmentation: header needs type gre-in-udp or gue, which have a header for it",
  ],
  [
    is("fragmentation", "inner"),
    both(has("type"), not(is("type", "auto", "aero", "seal"))),
    "fragmentation: inner cannot go with type auto, aero or seal, which have rules of their own",
  ],
  [needsSecret, has("secretKey"), "dtls, gue.security and seal.integrity need secretKey"],
  [has("secretKey"), needsSecret, "secretKey is only for dtls, gue.security and seal.integrity"],
  [
    has("gue.security"),
    not(on("dtls")),
    "gue.security cannot go with dtls: they would share one secret, and a cookie is sent in the clear",
  ],
  [has("gue.keyId"), is("gue.security", "hmac"), "gue.keyId needs gue.security: hmac"],
  [
    on("gue.remoteChecksum"),
    not(any(on("dtls"), is("fragmentation", "header"))),
    "gue.remoteChecksum cannot go with dtls or fragmentation: header, which hide or cut the bytes that it points to",
  ],
  [
    any(on("gue.remoteChecksum"), on("gue.natChecksum")),
    not(is("udpChecksum", false)),
    "gue.remoteChecksum and gue.natChecksum need the UDP checksum",
  ],
];

export const ENCAPSULATION_RULES: readonly Rule[] = REQUIREMENTS.map(([given, needed, message]) => ({
  rule: any(not(given), needed).cel,
  message,
}));

export function findClashes(encapsulation: object): string[] {
  return REQUIREMENTS.filter(
    ([given, needed]) => given.holds(encapsulation) && !needed.holds(encapsulation),
  ).map(([, , message]) => message);
}
