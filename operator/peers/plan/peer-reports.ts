import type { ApiObject } from "../../../api/object.ts";
import type { RelayReport } from "../../../api/resources/aero-peer.ts";
import { REPORT_INTERVAL_MS, type Reported } from "../../../kube/resources/peering.ts";

const REPORT_LIFETIME_MS = 3 * REPORT_INTERVAL_MS;

interface Sighting {
  readonly renewTime: string;
  readonly at: number;
}

/** Tells the reports that Relays still renew from those of dead ones, by our own clock: theirs may be off. */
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
