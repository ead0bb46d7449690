/**
 * These functions read and write the Secret that holds every link's private keys and record. A link's entries
 * outlive the link: a restore may bring them first, and a deletion may be a mistake.
 */
import { randomBytes } from "node:crypto";
import { AERO_LINKS, type AeroLink, SECRETS, type Secret } from "../../../api/kinds.ts";
import { LABELS } from "../../../api/names.ts";
import { isStoredAs } from "../../../api/object.ts";
import {
  entryName,
  keyEntries,
  keysOf,
  keysSecretName,
  UNUSED_SUFFIX,
} from "../../../kube/settings/link-keys.ts";
import { LINK_KEYS_SECRET } from "../../../kube/settings/trust.ts";
import { PrivateKey, type PublicKeyText } from "../../../link/trust/keys.ts";
import type { Context } from "../../reconcile/context.ts";
import { OPERATOR } from "../../reconcile/ownership.ts";
import {
  isPublished,
  type LinkRecord,
  planRecord,
  type RecordInput,
  recordEntry,
  recordOf,
} from "./record.ts";

export interface Recorded {
  readonly record: LinkRecord;
  /** The private halves of the record's keys, as far as they exist. */
  readonly keys: readonly PrivateKey[];
  /** A merge patch for the Secret's `data`. Unset: the Secret was as it should be. */
  readonly data?: Record<string, string | null>;
}

type Decided = Pick<RecordInput, "port" | "defaults" | "overlapped">;

function secretRef({ config }: Context, name = LINK_KEYS_SECRET): { name: string; namespace: string } {
  return { name, namespace: config.namespace };
}

export function storedRecord(context: Context, link: string): LinkRecord | undefined {
  return recordOf(context.cluster.linkKeys.get(secretRef(context)), link);
}

/**
 * Brings the link's record up to date. Returns undefined if the link has changed, which brings it back to the
 * queue.
 */
export async function updateRecord(
  context: Context,
  link: AeroLink,
  decided: Decided,
): Promise<Recorded | undefined> {
  const { api, cluster, log } = context;
  const { name, resourceVersion } = link.metadata;
  const cached = plan(context, link, decided, cluster.linkKeys.get(secretRef(context)));
  if (!cached.data && isPublished(cached.record, link)) return cached;

  // Going by a stale cache, we could undo a step of a rotation.
  const [live, secret] = await Promise.all([api.get(AERO_LINKS, name), api.get(SECRETS, secretRef(context))]);
  if (live?.metadata.resourceVersion !== resourceVersion) return undefined;
  const update = plan(context, link, decided, secret);
  if (update.data) await write(context, secret, update.data);
  if (!isPublished(update.record, link)) {
    const { identity, keyRotation: step = "done" } = update.record;
    log.info({ link: name, identity, step }, "changing the link's key");
  }
  return update;
}

function plan(context: Context, link: AeroLink, decided: Decided, secret: Secret | undefined): Recorded {
  const { name } = link.metadata;
  const stored = recordOf(secret, name);
  const held = keysOf(secret, name);
  const copied = keysOf(context.cluster.secrets.get(secretRef(context, keysSecretName(name))), name);
  const known = new Map([...held, ...copied].map((key) => [key.publicKey.text, key]));
  const { record, unused } = planRecord({
    ...{ link, stored, ...decided },
    held: held.map(({ publicKey }) => publicKey.text),
    copied: copied.map(({ publicKey }) => publicKey.text),
    makeIdentity: () => randomBytes(16).toString("hex"),
    makeKey() {
      const key = PrivateKey.generate();
      known.set(key.publicKey.text, key);
      return key.publicKey.text;
    },
  });
  const privateHalves = (texts: readonly PublicKeyText[] = []): PrivateKey[] =>
    texts.flatMap((text) => known.get(text) ?? []);
  const keys = privateHalves(record.publicKeys);
  const data = {
    ...Object.fromEntries(held.map((key) => [entryName(name, key), null])),
    ...keyEntries(name, keys),
    ...keyEntries(name, privateHalves(unused), UNUSED_SUFFIX),
  };
  const isStored =
    isStoredAs(record, stored) &&
    Object.entries(data).every(([entry, value]) => (secret?.data?.[entry] ?? null) === value);
  return { record, keys, data: isStored ? undefined : { ...data, ...recordEntry(name, record) } };
}

/** Fails if the Secret has changed since it was read. */
async function write(
  context: Context,
  secret: Secret | undefined,
  data: Record<string, string | null>,
): Promise<void> {
  const { api } = context;
  if (secret) {
    const { resourceVersion } = secret.metadata;
    await api.patch(SECRETS, secretRef(context), { metadata: { resourceVersion }, data });
    return;
  }
  const labels = { [LABELS.name]: "aerolink", [LABELS.managedBy]: OPERATOR };
  // With no Secret there is no entry to remove, so no value is null.
  await api.create(SECRETS, {
    metadata: { ...secretRef(context), labels },
    data: data as Record<string, string>,
  });
}
