/**
 * This routing drops what a pod sends while our nftables tables are missing. `from_pod` marks each packet that it
 * leaves to the stack, and the tables take the mark off. These rules catch one that still has it.
 */
import { PENDING_MARKS } from "../../../../link/datapath/maps/marks.ts";
import type { Route, Rule } from "../../../../link/datapath/netlink/index.ts";
import type { Prefix } from "../../../../link/wire/ip/address.ts";
import type { Detour } from "./detour.ts";
import { defaultRoutes, ROUTE_PROTOCOL } from "./plan.ts";

/** Below those of the links' detours, which add a port number to 17,400,000. */
const TABLES = { unjudged: 17_399_998, untranslated: 17_399_999 } as const;
/** An unjudged packet must not reach the node itself either, so its rule precedes that of the `local` table. */
const PRIORITIES = { unjudged: 0, untranslated: 1 } as const;
const METRIC = 1024;

/** `ranges` are the links' own. With no masquerade a pod's packet may still go there, but nowhere else. */
export function planFailClosed(ranges: readonly Prefix[], enforcesPolicy: boolean): Detour {
  const everywhere = defaultRoutes(ranges);
  const kinds = enforcesPolicy ? (["unjudged", "untranslated"] as const) : (["untranslated"] as const);
  const common = { protocol: ROUTE_PROTOCOL, ifindex: 0, metric: METRIC };
  return {
    routes: [
      ...ranges.map(
        (destination): Route => ({ ...common, table: TABLES.untranslated, destination, type: "throw" }),
      ),
      ...kinds.flatMap((kind) =>
        everywhere.map(
          (destination): Route => ({ ...common, table: TABLES[kind], destination, type: "blackhole" }),
        ),
      ),
    ],
    rules: kinds.flatMap((kind) =>
      everywhere.map(
        (source): Rule => ({
          priority: PRIORITIES[kind],
          source,
          mark: PENDING_MARKS[kind],
          mask: PENDING_MARKS.mask,
          table: TABLES[kind],
          protocol: ROUTE_PROTOCOL,
        }),
      ),
    ),
  };
}
