/** Writes what one Relay has to say of one AeroPeer: soon if it is news, and else often enough to show that it lives. */
import { isDeepStrictEqual } from "node:util";
import { clip } from "../../api/conditions.ts";
import { messageOf } from "../../api/errors.ts";
import { AERO_PEERS, type AeroPeer } from "../../api/kinds.ts";
import { REPORT_INTERVAL_MS } from "../../api/peering.ts";
import type { RelayReport } from "../../api/resources/aero-peer.ts";
import type { MemberContext } from "./member.ts";

const NEWS_INTERVAL_MS = 900;

export type Report = Omit<RelayReport, "renewTime">;

export class Reporter {
  readonly #context: Pick<MemberContext, "api" | "node" | "log">;
  #last: { readonly at: number; readonly report: Report } | undefined;

  constructor(context: Pick<MemberContext, "api" | "node" | "log">) {
    this.#context = context;
  }

  /** Call it every second. */
  report({ metadata: { name, uid } }: AeroPeer, report: Report): void {
    const { api, node, log } = this.#context;
    const at = performance.now();
    const gapMs = isDeepStrictEqual(this.#last?.report, report) ? REPORT_INTERVAL_MS : NEWS_INTERVAL_MS;
    if (this.#last && at - this.#last.at < gapMs) return;
    this.#last = { at, report };
    const relays = {
      [node]: { ...report, message: clip(report.message), renewTime: new Date().toISOString() },
    };
    api
      .patch(AERO_PEERS, name, { metadata: { uid }, status: { relays } }, "status")
      .catch((error: unknown) =>
        log.warn({ peer: name, cause: messageOf(error) }, "cannot report on a peer"),
      );
  }
}
