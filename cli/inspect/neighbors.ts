/** `aeroctl neighbors` lists the neighbor cache of each Client, Server and Relay, with the state of each path. */
import type { Command } from "commander";
import type { PathView } from "../../link/wire/inspection.ts";
import { paint, printList } from "../output.ts";
import {
  type Choice,
  chooseRolePods,
  type InspectOptions,
  inspectCommand,
  withChoiceOptions,
  withInstallation,
} from "./cluster/installation.ts";
import { handleOf, NodeDirectory } from "./cluster/node-directory.ts";

interface Row extends Partial<PathView> {
  readonly link: string;
  /** The AERO node, under the key that `-o json` prints. */
  readonly station: string;
  readonly neighbor: string;
  readonly isDefault: boolean;
  readonly clockOffsetMs?: number;
}

export function neighborsCommand(): Command {
  return withChoiceOptions(inspectCommand("neighbors"))
    .description("list the paths that each Client, Server and Relay has to others")
    .argument("[node...]", "only the roles on these nodes")
    .action((node: string[], options: InspectOptions & Choice) =>
      withInstallation(options, async (installation) => {
        const directory = new NodeDirectory(installation);
        const reports = await directory.report(chooseRolePods(installation, { ...options, node }), options);
        const rows = reports.flatMap(({ node: own, view: { link, neighbors } }) =>
          neighbors.flatMap((it): Row[] => {
            const { isDefault, clockOffsetMs, state, paths } = it;
            const ends = {
              link,
              station: handleOf(own),
              neighbor: handleOf(directory.neighbor(link, it)),
              isDefault,
              clockOffsetMs,
            };
            // A spare address that has never been tried is of little interest.
            const shown = paths.filter((path) => options.output || path.chosen || path.state !== "idle");
            return shown.length > 0 ? shown.map((path) => ({ ...ends, ...path })) : [{ ...ends, state }];
          }),
        );
        printList(
          options,
          rows,
          [
            ["LINK", (it) => it.link],
            ["ROLE", (it) => it.station],
            ["NEIGHBOR", (it) => `${it.neighbor}${it.isDefault ? " (default)" : ""}`],
            ["STATE", ({ state }) => (state === "down" ? paint("failure", state) : state)],
            ["UNDERLAY", (it) => it.underlay],
            ["ENDPOINT", (it) => it.endpoint],
            ["MTU", (it) => (it.state === "up" ? it.mtu : undefined)],
            ["ROUND-TRIP", (it) => (it.roundTripMs === undefined ? undefined : `${it.roundTripMs} ms`)],
            ["FORMS", (it) => it.forms?.join(","), "wide"],
            ["CHOSEN", (it) => (it.chosen ? "yes" : "no"), "wide"],
            [
              "CLOCK",
              (it) =>
                it.clockOffsetMs === undefined ? undefined : `${(it.clockOffsetMs / 1000).toFixed(1)} s`,
              "wide",
            ],
          ],
          "No neighbors found.",
        );
      }),
    );
}
