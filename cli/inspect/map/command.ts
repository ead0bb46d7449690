/** `aeroctl map` draws a link's clusters, AERO nodes and paths as one web page. */

import type { Command } from "commander";
import { DEFAULT_LINK } from "../../../api/names.ts";
import { count } from "../../options.ts";
import { openOutput, print, remark } from "../../output.ts";
import { chooseNodes } from "../cluster/choose-nodes.ts";
import {
  findRolePods,
  type InspectOptions,
  inspectCommand,
  linkNamed,
  withInstallation,
} from "../cluster/installation.ts";
import { NodeDirectory } from "../cluster/node-directory.ts";
import { affectedNodes } from "../health/findings.ts";
import { resourceFindings } from "../health/resources.ts";
import { buildModel } from "./model.ts";
import { renderPage } from "./page.ts";

interface Options extends InspectOptions {
  readonly link: string;
  readonly file: string;
  readonly maxNodes: number;
}

export function mapCommand(): Command {
  return inspectCommand("map")
    .description(
      "draw a link's clusters, nodes, Servers, Relays and live paths, as one web page; -o prints the data",
    )
    .argument("[node...]", "only these nodes, and those that they talk to")
    .option("--link <name>", "the AeroLink", DEFAULT_LINK)
    .option("--file <file>", "the page to write, or - for standard output", "aerolink-map.html")
    .addOption(
      count("--max-nodes <n>", "the most nodes to ask, if none is named; unhealthy ones come first", 64),
    )
    .action((names: string[], options: Options) =>
      withInstallation(options, async (installation) => {
        const link = linkNamed(installation, options.link);
        const unhealthy = affectedNodes(resourceFindings(installation));
        const nodes = (await chooseNodes(installation, names, options.maxNodes, unhealthy)).map(
          ({ metadata }) => metadata.name,
        );
        const rolePods = findRolePods(installation, options).filter(
          ({ role, node }) => role !== "client" || nodes.includes(node),
        );
        const directory = new NodeDirectory(installation);
        const model = buildModel(
          installation,
          directory,
          link,
          nodes,
          await directory.report(rolePods, options),
        );
        if (options.output === "json" || options.output === "yaml") return print(options, model, () => []);
        using output = openOutput(options.file);
        output.write(Buffer.from(renderPage(model)));
        if (options.file !== "-") remark(`Wrote ${options.file}.`);
      }),
    );
}
