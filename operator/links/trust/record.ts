/**
 * A link's record is what the operator has decided for it and could not decide again: its identity, which keys
 * are in use, its port and its defaults. The record is an entry of the Secret of keys. The link's status only publishes it,
 * since a restore drops status, and so does deleting the link and creating it again.
 */

import { isDeepStrictEqual } from "node:util";
import Type, { type Static } from "typebox";
import { LinkDefaults } from "../../../api/fields/link-defaults.ts";
import { identity } from "../../../api/fields/peer-description.ts";
import { TRUST_STATUS } from "../../../api/fields/trust.ts";
import type { AeroLink, Secret } from "../../../api/kinds.ts";
import { MAX_PORT } from "../../../api/names.ts";
import type { PublicKeyText } from "../../../link/trust/keys.ts";
import { jsonEntry, jsonReader } from "../../reconcile/json-entries.ts";
import { type KeyState, planKeys } from "./transitions.ts";

const LinkRecord = Type.Object({
  identity: identity("The link's identity."),
  publicKeys: TRUST_STATUS.publicKeys,
  keyGeneration: TRUST_STATUS.keyGeneration,
  keyRotation: TRUST_STATUS.keyRotation,
  port: Type.Optional(Type.Integer({ minimum: 1, maximum: MAX_PORT })),
  defaults: Type.Optional(LinkDefaults),
  /** The link is made again from these two if it is removed from under running pods. */
  spec: Type.Record(Type.String(), Type.Unknown()),
  prefixes: Type.Optional(Type.Array(Type.String())),
});
export type LinkRecord = Static<typeof LinkRecord>;

const readRecord = jsonReader(LinkRecord);

export function recordEntry(link: string, record: LinkRecord): Record<string, string> {
  return jsonEntry(`${link}.json`, record);
}

export function recordOf(secret: Secret | undefined, link: string): LinkRecord | undefined {
  return readRecord(secret, `${link}.json`);
}

export function keyStateOf({ publicKeys, keyGeneration, keyRotation }: KeyState = {}): KeyState {
  return { publicKeys, keyGeneration, keyRotation };
}

/** Whether the link's status already says what the record does. */
export function isPublished(record: LinkRecord, { status }: AeroLink): boolean {
  return record.identity === status?.identity && isDeepStrictEqual(keyStateOf(record), keyStateOf(status));
}

/** Whether a backup has been restored over a link that runs, which is about to take the backup's identity. */
export function isRestoredOver(record: LinkRecord | undefined, { status }: AeroLink): boolean {
  return record !== undefined && status?.identity !== undefined && record.identity !== status.identity;
}

export interface RecordInput {
  readonly link: AeroLink;
  readonly port: number | undefined;
  readonly defaults: LinkDefaults;
  readonly stored: LinkRecord | undefined;
  /** The link's keys in the operator's Secret. */
  readonly held: readonly PublicKeyText[];
  /** Those in the copy that the link's pods read, which makes up for a loss of the original. */
  readonly copied: readonly PublicKeyText[];
  /** The published keys have stood for the link's overlap. */
  readonly overlapped: boolean;
  makeKey(): PublicKeyText;
  makeIdentity(): string;
}

export interface RecordPlan {
  readonly record: LinkRecord;
  /** Keys that are not in use, though no rotation has replaced them. They must be kept. */
  readonly unused: readonly PublicKeyText[];
}

export function planRecord(input: RecordInput): RecordPlan {
  const { link, stored, held, copied } = input;
  const { spec, status } = link;
  const available = [...held, ...copied];
  const state = presentKeys(input);
  const listed = state.publicKeys ?? [];
  const [signing] = status?.publicKeys ?? [];
  const unlisted = [...new Set([...held, ...copied.filter((key) => key === signing)])].filter(
    (key) => !listed.includes(key),
  );
  const published = stored === undefined || isPublished(stored, link);
  // A key that appears beside an unchanged record comes from a backup that has no record.
  const [restored] = stored && published && listed.length === 1 ? unlisted : [];
  const next = planKeys({
    // With no generation, the key in use is rotated out.
    state: restored ? { publicKeys: listed } : state,
    generation: spec.keys.link,
    held: available,
    overlapped: input.overlapped && published,
    makeKey: () => restored ?? input.makeKey(),
  });
  const isRestore = stored !== undefined && stored.identity !== status?.identity;
  return {
    record: {
      identity: stored?.identity ?? status?.identity ?? input.makeIdentity(),
      ...keyStateOf(next),
      // The link may have been given its port before the restored record was seen.
      port: (isRestore ? undefined : input.port) ?? stored?.port ?? input.port,
      defaults: (isRestoredOver(stored, link) ? stored?.defaults : undefined) ?? input.defaults,
      spec,
      prefixes: status?.prefixes ?? stored?.prefixes,
    },
    unused: unlisted.filter((key) => !next.publicKeys?.includes(key)),
  };
}

function presentKeys({ link: { spec, status }, stored, held, copied }: RecordInput): KeyState {
  const [signing] = status?.publicKeys ?? [];
  if (!stored) {
    if (signing !== undefined || held.length === 0) return keyStateOf(status);
    return { publicKeys: held.slice(0, 1), keyGeneration: spec.keys.link };
  }
  // An old backup of this same link must not take it back to a key that peers have stopped trusting.
  const isOutdated =
    stored.identity === status?.identity &&
    signing !== undefined &&
    !stored.publicKeys?.includes(signing) &&
    [...held, ...copied].includes(signing);
  return keyStateOf(isOutdated ? status : stored);
}
