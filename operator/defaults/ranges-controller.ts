/**
 * This controller restores a backup's default ranges. A fresh install has its own under the same names: one
 * that the backup had retired must go, and a `cidr` cannot be changed by applying the backup's over it.
 * So the Secret of keys lists the default ranges, and a list that comes from another cluster is put into effect.
 */
import Type, { type Static } from "typebox";
import { AERO_PREFIXES, type AeroPrefix, PODS, SECRETS } from "../../api/kinds.ts";
import { DEFAULT_LINK } from "../../api/names.ts";
import { hasController, isStoredAs, isTerminating } from "../../api/object.ts";
import { isReady } from "../../kube/resources/conditions.ts";
import { LINK_KEYS_SECRET } from "../../kube/settings/trust.ts";
import { covers, formatPrefix, parsePrefix } from "../../link/wire/ip/address.ts";
import type { Controller } from "../../process/controller.ts";
import { affects, type Context, LEASE_BATCH_MS } from "../reconcile/context.ts";
import { setFinalizer } from "../reconcile/finalizer.ts";
import { jsonEntry, jsonReader } from "../reconcile/json-entries.ts";
import { OPERATOR, specManagers } from "../reconcile/ownership.ts";
import { recordOf } from "./chart-record.ts";

const ENTRY = `${DEFAULT_LINK}.ranges.json`;
const NAMES = [`${DEFAULT_LINK}-ipv4`, `${DEFAULT_LINK}-ipv6`];

const Listed = Type.Object({
  /** The uids of the default link and of the Secret, where the list was written. */
  link: Type.String(),
  secret: Type.String(),
  /** By the AeroPrefix's name. */
  specs: Type.Record(Type.String(), Type.Object({ cidr: Type.String() })),
});
type Listed = Static<typeof Listed>;
const readListed = jsonReader(Listed);

export function defaultRangesController(context: Context): Controller {
  const controller = context.newController({ name: "default-ranges", reconcile });
  const { api, cluster, config } = context;
  const wake = (): void => controller.wake(DEFAULT_LINK);
  cluster.linkKeys.onChange(wake);
  cluster.links.onChange((change) => affects(change, ({ metadata }) => metadata.annotations) && wake());
  cluster.prefixes.onChange((change) => affects(change, (it) => [it.spec, isTerminating(it)]) && wake());
  const ref = { name: LINK_KEYS_SECRET, namespace: config.namespace };
  /** The link for which the list was last seen to be written. */
  let listedFor: string | undefined;
  const displaced = new Set<string>();

  async function reconcile(): Promise<void> {
    const link = cluster.links.get(DEFAULT_LINK);
    // Until the chart's values have been applied to this link, default ranges may yet be created.
    if (!link || isTerminating(link) || (config.defaults && recordOf(link)?.uid !== link.metadata.uid))
      return;
    const secret = await api.get(SECRETS, ref);
    if (!secret) return;
    const { uid, resourceVersion } = secret.metadata;
    const prefixes = (await api.list(AERO_PREFIXES)).filter(({ metadata }) => NAMES.includes(metadata.name));
    const listed = readListed(secret, ENTRY);
    // A list that an earlier install has left in this very Secret must not overrule the chart's values.
    const isRestored =
      listed &&
      listed.link !== link.metadata.uid &&
      (listed.secret !== uid || listedFor === link.metadata.uid);
    if (isRestored && !(await restore(context, listed, prefixes, displaced))) return wake();

    const specs = Object.fromEntries(
      prefixes.filter((it) => !isTerminating(it)).map(({ metadata, spec }) => [metadata.name, spec]),
    );
    const next: Listed = { link: link.metadata.uid, secret: uid, specs };
    if (!isStoredAs(next, listed))
      await api.patch(SECRETS, ref, { metadata: { resourceVersion }, data: jsonEntry(ENTRY, next) });
    listedFor = link.metadata.uid;

    if (displaced.size === 0) return;
    // A replacement that started before the restored ranges were ready would lack an address family. This waits on a
    // timer, not for the event, so that the link and the agents also have time to take up the new ranges.
    if (!prefixes.every(isReady) || !isReady(link)) return controller.wakeAfter(DEFAULT_LINK, LEASE_BATCH_MS);
    for (const cidr of displaced) await evictFrom(context, cidr);
    displaced.clear();
  }

  return controller;
}

/**
 * Takes the next step, and notes the ranges that it removes. Returns true once the default ranges are the listed
 * ones.
 */
async function restore(
  { api, log }: Context,
  { specs }: Listed,
  prefixes: readonly AeroPrefix[],
  displaced: Set<string>,
): Promise<boolean> {
  const unwanted = prefixes.filter(
    (prefix) =>
      specManagers(prefix).includes(OPERATOR) && specs[prefix.metadata.name]?.cidr !== prefix.spec.cidr,
  );
  for (const { metadata, spec } of unwanted) {
    await api.delete(AERO_PREFIXES, metadata, { uid: metadata.uid });
    // The name is needed at once. The link goes on routing the range for as long as pods are in it.
    const held = await api.get(AERO_PREFIXES, metadata);
    if (held?.metadata.uid === metadata.uid) await setFinalizer(api, AERO_PREFIXES, held, false);
    displaced.add(formatPrefix(parsePrefix(spec.cidr)));
    log.info({ cidr: spec.cidr }, "deleted a default range that the restored backup does not have");
  }
  const missing = NAMES.filter((name) => specs[name] && !prefixes.some((it) => it.metadata.name === name));
  for (const name of missing) await api.create(AERO_PREFIXES, { metadata: { name }, spec: specs[name] });
  return unwanted.length === 0 && missing.length === 0;
}

/** Moves the pods that started before the restore, such as CoreDNS. One that nothing would replace stays. */
async function evictFrom({ api, cluster }: Context, cidr: string): Promise<void> {
  const range = parsePrefix(cidr);
  for (const { spec } of cluster.leasesByLink.get(DEFAULT_LINK)) {
    if (!spec.pod || spec.claim || !covers(range, parsePrefix(spec.prefix))) continue;
    const pod = await api.get(PODS, spec.pod);
    if (pod?.metadata.uid === spec.pod.uid && hasController(pod)) await api.evict(pod.metadata);
  }
}
