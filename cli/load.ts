/** This file loads no more of `aeroctl` than the command at hand needs. */
import type { Command } from "commander";
import { COMPLETE_COMMAND } from "./completion.ts";
import { programWith } from "./program.ts";

/** Those who look for a fault run these again and again, and loading the other commands would take longer than they do. */
const LOADED_ALONE = new Map<string, () => Promise<() => Command>>([
  ["status", async () => (await import("./inspect/status.ts")).statusCommand],
  ["path", async () => (await import("./inspect/path/command.ts")).pathCommand],
  ["doctor", async () => (await import("./inspect/doctor/command.ts")).doctorCommand],
  ["leases", async () => (await import("./inspect/leases.ts")).leasesCommand],
]);

/** The tree that can serve these arguments. A command that needs no lab starts without loading lab/. */
export async function programFor(args: readonly string[], name = "aeroctl"): Promise<Command> {
  const { options } = programWith(name, {});
  const takeValues = options.flatMap(({ required, short, long }) => (required ? [short, long] : []));
  // A request for the program's own help counts as a name that no command has.
  const isName = (word: string): boolean => !word.startsWith("-") || word === "-h" || word === "--help";
  const wanted = args.find((word, index) => isName(word) && !takeValues.includes(args[index - 1] ?? ""));
  const load = LOADED_ALONE.get(wanted ?? "");
  if (load) return programWith(name, { "Finding faults:": [await load()] });
  const { buildProgram } = await import("./commands.ts");
  const program = buildProgram(name);
  // Help, completion and the suggestion for a mistyped name need the whole tree.
  if (wanted !== COMPLETE_COMMAND && program.commands.some((it) => it.name() === wanted)) return program;
  const { LAB_COMMANDS } = await import("./lab/commands.ts");
  return buildProgram(name, LAB_COMMANDS);
}
