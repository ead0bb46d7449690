/** `aeroctl routes` lists the forwarding table of each Client, Server and Relay. */
import type { Command } from "commander";
import { MAX_ROUTES } from "../../link/runtime/inspection/inspection.ts";
import type { RouteView } from "../../link/wire/inspection.ts";
import { parseAddress } from "../../link/wire/ip/address.ts";
import { count } from "../options.ts";
import { printList, remark } from "../output.ts";
import { ask, fromEach } from "./cluster/ask.ts";
import { Holders } from "./cluster/holders.ts";
import {
  type Choice,
  chooseRolePods,
  type InspectOptions,
  inspectCommand,
  withChoiceOptions,
  withInstallation,
} from "./cluster/installation.ts";
import { handleOf, NodeDirectory } from "./cluster/node-directory.ts";

interface Options extends InspectOptions, Choice {
  readonly address?: string;
  readonly limit: number;
}

interface Row extends RouteView {
  readonly link: string;
  /** The AERO node, under the key that `-o json` prints. */
  readonly station: string;
  readonly holder?: string;
}

export function routesCommand(): Command {
  return withChoiceOptions(inspectCommand("routes"))
    .description("list the forwarding table of each Client, Server and Relay")
    .argument("[node...]", "only the roles on these nodes")
    .option("--address <address>", "only the route that each role has for this address")
    .addOption(count("--limit <n>", `the most to show of each role, up to ${MAX_ROUTES}`, 1000))
    .action((node: string[], options: Options) => {
      const { link, address, limit } = options;
      if (address !== undefined) parseAddress(address);
      return withInstallation(options, async (installation) => {
        const rolePods = chooseRolePods(installation, { ...options, node });
        const [directory, holders] = [new NodeDirectory(installation), await Holders.list(installation)];
        const rows = await fromEach(rolePods, async (rolePod) =>
          (await ask(installation, rolePod.pod, "routes", { link, address, limit })).flatMap((table) => {
            const own = handleOf(directory.at(table.link, rolePod));
            if (table.omitted > 0)
              remark(`${own} has ${table.omitted} more routes; see --limit and --address`);
            return table.routes.map((route): Row => {
              const neighbor = route.neighbor && directory.withId(route.neighbor);
              const isDelegated = route.kind === "local" || Boolean(route.generation);
              const holder = isDelegated ? holders.nameOf(route.prefix.split("/")[0]) : undefined;
              return {
                link: table.link,
                station: own,
                ...route,
                neighbor: neighbor ? handleOf(neighbor) : route.neighbor,
                holder,
              };
            });
          }),
        );
        printList(
          options,
          rows,
          [
            ["LINK", (it) => it.link],
            ["ROLE", (it) => it.station],
            ["PREFIX", (it) => it.prefix],
            ["KIND", (it) => it.kind],
            ["NEIGHBOR", (it) => it.neighbor],
            ["HOLDER", (it) => it.holder],
            [
              "RIGHTS",
              (it) => [it.forward && "forward", it.accept && "accept"].filter(Boolean).join(),
              "wide",
            ],
            ["GENERATION", (it) => it.generation, "wide"],
            ["VIA-STACK", (it) => it.viaStack?.join(), "wide"],
          ],
          "No routes found.",
        );
      });
    });
}
