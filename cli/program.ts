/** This file assembles the tree of `aeroctl`'s commands. */
import { Command } from "commander";
import manifest from "../package.json" with { type: "json" };
import { COMPLETE_COMMAND, completionCommands } from "./completion.ts";
import { clusterOptions, namespaceOption } from "./connect.ts";
import { bundleCommand } from "./inspect/bundle.ts";
import { captureCommand } from "./inspect/capture/command.ts";
import { connectivityCommand } from "./inspect/connectivity/command.ts";
import { doctorCommand } from "./inspect/doctor/command.ts";
import { dropsCommand } from "./inspect/drops.ts";
import { leasesCommand } from "./inspect/leases.ts";
import { mapCommand } from "./inspect/map/command.ts";
import { neighborsCommand } from "./inspect/neighbors.ts";
import { pathCommand } from "./inspect/path/command.ts";
import { routesCommand } from "./inspect/routes.ts";
import { statusCommand } from "./inspect/status.ts";
import { dnsCommand } from "./join/dns.ts";
import { hostCommand } from "./join/host.ts";
import { joinCommand } from "./join/join.ts";
import { peerCommand } from "./join/peer.ts";
import { tunnelCommand } from "./join/tunnel.ts";
import { oneLine } from "./output.ts";

/** `name` is how the user called it: kubectl runs it as `kubectl aero`. */
export function buildProgram(name = "aeroctl", labCommands: readonly (() => Command)[] = []): Command {
  const program = clusterOptions(new Command(name))
    .addOption(namespaceOption())
    .description("See into Aerolink, join clusters and hosts to it, and try it out")
    .version(manifest.version)
    .enablePositionalOptions()
    .hook("preAction", handDownOptions);
  const groups = {
    "Finding faults:": [statusCommand, pathCommand, doctorCommand, connectivityCommand],
    "Looking closer:": [
      neighborsCommand,
      leasesCommand,
      routesCommand,
      dropsCommand,
      captureCommand,
      mapCommand,
      bundleCommand,
    ],
    "Joining:": [peerCommand, hostCommand, joinCommand, tunnelCommand, dnsCommand],
    "Trying it out:": labCommands,
  };
  for (const [heading, commands] of Object.entries(groups)) {
    program.commandsGroup(heading);
    for (const command of commands) program.addCommand(command());
  }
  completionCommands(program.commandsGroup("Other:"));
  program.helpCommand(true);
  for (const command of everyCommand(program))
    command.configureOutput({ outputError: (text, write) => write(`${oneLine(text)}\n`) });
  return program;
}

/** The tree that can serve these arguments. A command that needs no lab starts without loading lab/. */
export async function programFor(args: readonly string[], name?: string): Promise<Command> {
  const program = buildProgram(name);
  const takeValues = program.options.flatMap(({ required, short, long }) => (required ? [short, long] : []));
  const wanted = args.find(
    (word, index) => !word.startsWith("-") && !takeValues.includes(args[index - 1] ?? ""),
  );
  // Help, completion and the suggestion for a mistyped name need the whole tree.
  if (wanted !== COMPLETE_COMMAND && program.commands.some((it) => it.name() === wanted)) return program;
  const { LAB_COMMANDS } = await import("./lab/commands.ts");
  return buildProgram(name, LAB_COMMANDS);
}

export function everyCommand(command: Command): Command[] {
  return [command, ...command.commands.flatMap(everyCommand)];
}

/** As with kubectl, the choice of a cluster or a namespace may come before the command's name. */
function handDownOptions(program: Command, action: Command): void {
  for (const option of program.options) {
    const key = option.attributeName();
    const value: unknown = program.getOptionValue(key);
    if (value === undefined) continue;
    if (!action.options.some(({ long }) => long === option.long))
      throw new Error(`\`${action.name()}\` does not take ${option.long}`);
    action.setOptionValue(key, action.getOptionValue(key) ?? value);
  }
}
