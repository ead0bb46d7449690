/** The entry point of `aeroctl`: runs one command, and turns its failure into one line and an exit code. */
import { messageOf } from "../process/errors.ts";
import { Interrupted, interruptible } from "../process/interrupt.ts";
import { programFor } from "./load.ts";
import { plain } from "./output.ts";

const program = await programFor(process.argv.slice(2), process.env.AEROCTL_NAME || undefined);

// A closed pipe or terminal must not cut a clean-up short.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});

try {
  await interruptible(() => program.parseAsync());
} catch (error) {
  console.error(`${program.name()}: ${messageOf(error).split("\n").map(plain).join("\n")}`);
  process.exitCode = error instanceof Interrupted ? error.exitCode : 1;
}
