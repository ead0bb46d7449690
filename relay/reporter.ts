import { isDeepStrictEqual } from "node:util";
import { AERO_PEERS } from "../api/kinds.ts";
import type { ApiObject, Kind } from "../api/object.ts";
import type { RelayReport } from "../api/resources/aero-peer.ts";
import type { InfraContext } from "../infra/context.ts";
import { clip } from "../kube/resources/conditions.ts";
import type { Reported } from "../kube/resources/peering.ts";
import { REPORT_INTERVAL_MS } from "../kube/resources/peering.ts";
import { messageOf } from "../process/errors.ts";

const CHANGE_INTERVAL_MS = 900;

export type Report = Omit<RelayReport, "renewTime">;

/**
 * A Reporter writes one Relay's entry in the status of one AeroPeer or AeroTunnel. It writes soon after a change,
 * and otherwise often enough to show that the Relay is alive.
 */
export class Reporter<T extends { readonly message: string } = Report> {
  readonly #kind: Kind<Reported<object>>;
  readonly #context: InfraContext;
  #last: { readonly at: number; readonly report: T } | undefined;

  constructor(context: InfraContext, kind: Kind<Reported<object>> = AERO_PEERS) {
    this.#kind = kind;
    this.#context = context;
  }

  /** Call it every second. */
  report({ metadata: { name, uid } }: ApiObject, report: T): void {
    const { api, node, log } = this.#context;
    const at = performance.now();
    const gapMs = isDeepStrictEqual(this.#last?.report, report) ? REPORT_INTERVAL_MS : CHANGE_INTERVAL_MS;
    if (this.#last && at - this.#last.at < gapMs) return;
    this.#last = { at, report };
    const relays = {
      [node]: { ...report, message: clip(report.message), renewTime: new Date().toISOString() },
    };
    api
      .patch(this.#kind, name, { metadata: { uid }, status: { relays } }, "status")
      .catch((error: unknown) =>
        log.warn({ name, cause: messageOf(error) }, `cannot report on an ${this.#kind.kind}`),
      );
  }
}
