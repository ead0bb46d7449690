/**
 * Each Relay renews a report in the status of every AeroPeer and AeroTunnel. The controllers of both kinds use
 * this file to expire the reports of Relays that have died.
 */
import type { ApiObject, Kind } from "../../api/object.ts";
import type { RelayReport } from "../../api/resources/aero-peer.ts";
import type { WatchCache } from "../../kube/cache/watch-cache.ts";
import { REPORT_INTERVAL_MS, type Reported } from "../../kube/resources/peering.ts";
import type { Controller } from "../../process/controller.ts";
import type { Context } from "../reconcile/context.ts";

const REPORT_LIFETIME_MS = 3 * REPORT_INTERVAL_MS;
/** No event says that a report or an invitation has expired, so they are checked this often while any exist. */
const LOOK_INTERVAL_MS = 2_000;
/** The controller's only key. */
const ALL = "all";

interface Sighting {
  readonly renewTime: string;
  readonly at: number;
}

/**
 * A ReportWatch tells the reports that Relays still renew from those of dead Relays. It goes by our own clock,
 * since theirs may be off.
 */
export class ReportWatch<Report extends { renewTime: string } = RelayReport> {
  #seen = new Map<string, Sighting>();
  #lookedAt = 0;

  /** `now` is monotonic. A pause between calls, as in an API outage, is not held against the Relays. */
  look(peers: readonly Reported<Report>[], now: number): void {
    const before = now - this.#lookedAt > REPORT_INTERVAL_MS ? new Map<string, Sighting>() : this.#seen;
    this.#seen = new Map();
    this.#lookedAt = now;
    for (const peer of peers) {
      for (const [node, { renewTime }] of Object.entries(peer.status?.relays ?? {})) {
        const known = before.get(keyOf(peer, node));
        this.#seen.set(keyOf(peer, node), known?.renewTime === renewTime ? known : { renewTime, at: now });
      }
    }
  }

  recent(peer: Reported<Report>): Map<string, Report> {
    const age = (node: string): number => this.#lookedAt - (this.#seen.get(keyOf(peer, node))?.at ?? 0);
    const reports = Object.entries(peer.status?.relays ?? {});
    return new Map(reports.filter(([node]) => age(node) < REPORT_LIFETIME_MS));
  }
}

function keyOf({ metadata }: ApiObject, node: string): string {
  return `${metadata.uid}/${node}`;
}

/** Makes a controller that reconciles all of `own` in one run, whenever they, a link or a prefix changes. */
export function reportsController<T extends ApiObject>(
  context: Context,
  name: string,
  own: WatchCache<T>,
  reconcile: () => Promise<void>,
): Controller {
  const { links, prefixes } = context.cluster;
  const controller = context.newController({
    name,
    async reconcile() {
      if (own.size === 0) return;
      controller.wakeAfter(ALL, LOOK_INTERVAL_MS);
      if (!own.failure) await reconcile();
    },
  });
  for (const cache of [own, links, prefixes]) cache.onChange(() => controller.wake(ALL));
  return controller;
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
