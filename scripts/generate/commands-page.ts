/** docs/aeroctl.md, from the tree of commands. */
import type { Argument, Command, Option } from "commander";
import { buildProgram } from "../../cli/commands.ts";
import { LAB_COMMANDS } from "../../cli/lab/commands.ts";
import { everyCommand } from "../../cli/program.ts";

const INTRODUCTION = `# aeroctl

Every command, with its flags. [Troubleshooting](troubleshooting.md) says which to use when.

\`kubectl aero\` is the same program. Commands that work on a cluster take the flags below, before or after their name. All exit
with 1 on a failure, say why in one line on standard error, and use colour only on a terminal that has no \`NO_COLOR\`.`;

/** Those of the commands that look into a cluster, which are listed once. */
const SHARED = ["--kubeconfig", "--context", "--system-namespace", "--output"];

export function commandsPage(notice: string): string {
  const commands = everyCommand(buildProgram("aeroctl", LAB_COMMANDS)).filter(
    (it) => it.parent && it.commands.length === 0,
  );
  const shown = commands.filter((command) => !command.name().startsWith("_"));
  const shared = shown[0]?.options.filter(isShared) ?? [];
  return `${[`<!-- ${notice} -->`, INTRODUCTION, tableOf([], shared), ...shown.map(section)].join("\n\n")}\n`;
}

function section(command: Command): string {
  const { registeredArguments: places, options } = command;
  const usage = places.map((it) => `${it.required ? "" : "["}${nameOf(it)}${it.required ? "" : "]"}`);
  const own = options.filter((option) => !option.hidden && !isShared(option));
  const summary = command.description().replace(/^./, (first) => first.toUpperCase());
  const parts = [
    `## ${pathOf(command)}`,
    `\`${["aeroctl", pathOf(command), ...usage].join(" ")}\``,
    `${escaped(summary)}.`,
  ];
  return [...parts, ...(places.length + own.length > 0 ? [tableOf(places, own)] : [])].join("\n\n");
}

function tableOf(places: readonly Argument[], options: readonly Option[]): string {
  const help = buildProgram("aeroctl", LAB_COMMANDS).createHelp();
  const rows = [
    ...places.map((it) => [nameOf(it), help.argumentDescription(it)]),
    ...options.map((it) => [it.flags, help.optionDescription(it)]),
  ];
  const lines = rows.map(
    ([term, meaning = ""]) => `| \`${term}\` | ${escaped(meaning).replaceAll("|", "\\|")} |`,
  );
  return ["| Argument | Meaning |", "|---|---|", ...lines].join("\n");
}

function isShared({ long = "" }: Option): boolean {
  return SHARED.includes(long);
}

function nameOf(argument: Argument): string {
  return `${argument.name().toUpperCase()}${argument.variadic ? "…" : ""}`;
}

function pathOf(command: Command): string {
  return command.parent?.parent ? `${pathOf(command.parent)} ${command.name()}` : command.name();
}

function escaped(text: string): string {
  return text.replaceAll("<", "&lt;");
}
