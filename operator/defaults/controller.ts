/**
 * This controller creates the default link and its prefixes from the chart's values, and applies later changes
 * of those values.
 */
import { crdName } from "../../api/crd/crd.ts";
import { AERO_LINKS, AERO_PREFIXES, type AeroLink, CRDS } from "../../api/kinds.ts";
import { DEFAULT_LINK, GROUP } from "../../api/names.ts";
import { isStoredAs, isTerminating } from "../../api/object.ts";
import { defaultsOf } from "../../kube/settings/link-defaults.ts";
import type { Controller } from "../../process/controller.ts";
import { affects, type Context } from "../reconcile/context.ts";
import { ChartPrefix, type FamilyName } from "./chart-prefix.ts";
import { type ChartRecord, RECORD_ANNOTATION, recordOf } from "./chart-record.ts";
import { createFromChart, type Outcome, updateFromChart } from "./chart-spec.ts";
import { inferApplied, onlyStated, type Values } from "./chart-values.ts";

/**
 * Records that the default link was made, so that one that the user deletes does not return. It is on the
 * AeroLink CRD because that lasts exactly as long as the links do.
 */
export const DEFAULTS_ANNOTATION = `${GROUP}/defaults-created`;

export const DEFAULTS_CONTROLLER = "defaults";

export function defaultsController(context: Context): Controller {
  const controller = context.newController({
    name: DEFAULTS_CONTROLLER,
    reconcile: () => reconcile(context),
  });
  const { crds, links, prefixes } = context.cluster;
  crds.get(crdName(AERO_LINKS))?.onChange(({ type }) => type === "added" && controller.wake(DEFAULT_LINK));
  links.onChange((change) => {
    const isDefault = change.object.metadata.name === DEFAULT_LINK;
    if (
      isDefault &&
      affects(change, ({ metadata, spec, status }) => [metadata.annotations, spec, status?.defaults])
    )
      controller.wake(DEFAULT_LINK);
  });
  prefixes.onChange((change) => affects(change, ({ spec }) => spec) && controller.wake(DEFAULT_LINK));
  return controller;
}

async function reconcile(context: Context): Promise<void> {
  const { api, config, log } = context;
  const link = await api.get(AERO_LINKS, DEFAULT_LINK);
  if (!config.defaults) return link && writeRecord(context, link, undefined);
  const crd = await api.get(CRDS, crdName(AERO_LINKS));
  if (!crd || isTerminating(crd)) return;
  const wasCreated = crd.metadata.annotations?.[DEFAULTS_ANNOTATION];
  const spec = config.defaults.link;
  if (!link) {
    if (wasCreated) return;
    // This record has both families off, so the pass that the new link causes creates their prefixes.
    const annotations = { [RECORD_ANNOTATION]: JSON.stringify({ spec, refusals: [] } satisfies ChartRecord) };
    await createFromChart(api, AERO_LINKS, { name: DEFAULT_LINK, annotations }, spec);
    return log.info("created the default link");
  }
  if (!wasCreated)
    await api.patch(CRDS, crd.metadata, { metadata: { annotations: { [DEFAULTS_ANNOTATION]: "true" } } });
  if (!isTerminating(link)) await writeRecord(context, link, await applyValues(context, link, spec));
}

async function applyValues(context: Context, link: AeroLink, wanted: Values): Promise<ChartRecord> {
  const { api, config } = context;
  const { uid } = link.metadata;
  const record = recordOf(link);
  // A restored link may have been made from other values. What these leave out, and its ranges, must stay.
  const isRestored = (record?.uid ?? uid) !== uid;
  const stored = record?.spec ?? inferApplied(link, wanted);
  const before = isRestored ? onlyStated(stored, wanted) : stored;
  const { mtu, encapsulation: type } = defaultsOf(link) ?? {};
  const defaults = { mtu, encapsulation: { type } };
  const spec = await updateFromChart(api, AERO_LINKS, link, {
    path: "defaultLink.spec",
    before,
    wanted,
    defaults,
  });

  const prefixes = await api.list(AERO_PREFIXES);
  const applyFamily = (family: FamilyName): Promise<Outcome> => {
    const prefix = new ChartPrefix(context, family, prefixes);
    if (!record) return prefix.reconcile(prefix.inferApplied());
    return prefix.reconcile(isRestored ? config.defaults?.[family] : record[family]);
  };
  const [ipv4, ipv6] = [await applyFamily("ipv4"), await applyFamily("ipv6")];
  const refusals = [spec, ipv4, ipv6].flatMap((outcome) => outcome.refusals);
  return { uid, spec: spec.applied, ipv4: ipv4.applied, ipv6: ipv6.applied, refusals };
}

async function writeRecord(
  { api, events }: Context,
  link: AeroLink,
  record: ChartRecord | undefined,
): Promise<void> {
  const old = recordOf(link);
  if (record ? isStoredAs(record, old) : !old) return;
  const annotations = { [RECORD_ANNOTATION]: record ? JSON.stringify(record) : null };
  await api.patch(AERO_LINKS, DEFAULT_LINK, { metadata: { uid: link.metadata.uid, annotations } });
  for (const message of record?.refusals ?? []) {
    if (!old?.refusals.includes(message))
      events.record(AERO_LINKS, link.metadata, { type: "Warning", reason: "ChartValueNotApplied", message });
  }
}
