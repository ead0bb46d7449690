/** This file assembles the tree of `aeroctl`'s commands. */
import { Command } from "commander";
import manifest from "../package.json" with { type: "json" };
import { completionCommands } from "./completion.ts";
import { clusterOptions, namespaceOption } from "./connect.ts";
import { oneLine } from "./output.ts";

/** `name` is how the user called it: kubectl runs it as `kubectl aero`. */
export function programWith(
  name: string,
  groups: Readonly<Record<string, readonly (() => Command)[]>>,
): Command {
  const program = clusterOptions(new Command(name))
    .addOption(namespaceOption())
    .description("See into Aerolink, join clusters and hosts to it, and try it out")
    .version(manifest.version)
    .enablePositionalOptions()
    .hook("preAction", handDownOptions);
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
