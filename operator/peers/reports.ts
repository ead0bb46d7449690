/** What the controllers of resources that Relays report on share. */
import type { ApiObject, Kind } from "../../api/object.ts";
import type { WatchCache } from "../../kube/cache/watch-cache.ts";
import type { Reported } from "../../kube/resources/peering.ts";
import type { Context, Queue, Reconcile } from "../reconcile/controller.ts";
import type { ReportWatch } from "./plan/peer-reports.ts";

/** The queue's only key. */
const ALL = "all";
/** Nothing tells us that a report or a token has run out, so while there are any we look this often. */
const LOOK_INTERVAL_MS = 2_000;

/** Reconciles all of `own` at once, whenever they or the others change. */
export function followReports<T extends ApiObject>(
  queue: Queue,
  own: WatchCache<T>,
  others: readonly { onChange(handler: () => void): unknown }[],
  reconcile: () => Promise<void>,
): Reconcile {
  for (const cache of [own, ...others]) cache.onChange(() => queue.add(ALL));
  return async () => {
    if (own.size === 0) return;
    queue.addAfter(ALL, LOOK_INTERVAL_MS);
    if (!own.failure) await reconcile();
  };
}

export async function dropLapsedReports<Report extends { renewTime: string }>(
  { api }: Context,
  kind: Kind<Reported<object>>,
  object: Reported<Report>,
  reports: ReportWatch<Report>,
): Promise<void> {
  const recent = reports.recent(object);
  const lapsed = Object.keys(object.status?.relays ?? {}).filter((node) => !recent.has(node));
  if (lapsed.length === 0) return;
  const status = { relays: Object.fromEntries(lapsed.map((node) => [node, null])) };
  await api.patch(kind, object.metadata, { status }, "status");
}
