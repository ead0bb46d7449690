/** `aeroctl`. */

import { Command } from "commander";
import { Interrupted, interruptible } from "../lab/support/interrupt.ts";
import manifest from "../package.json" with { type: "json" };
import { benchCommand } from "./bench.ts";
import { chaosCommand } from "./chaos.ts";
import { conformanceCommand } from "./conformance.ts";
import { demoCommand } from "./demo.ts";
import { dnsCommand } from "./dns.ts";
import { hostCommand } from "./host.ts";
import { joinCommand } from "./join.ts";
import { labCommand } from "./lab.ts";
import { peerCommand } from "./peer.ts";
import { tunnelCommand } from "./tunnel.ts";

const program = new Command("aeroctl")
  .description("Join clusters and hosts to Aerolink, and try it out")
  .version(manifest.version)
  .enablePositionalOptions()
  .addCommand(peerCommand())
  .addCommand(hostCommand())
  .addCommand(joinCommand())
  .addCommand(tunnelCommand())
  .addCommand(dnsCommand())
  .addCommand(demoCommand())
  .addCommand(benchCommand())
  .addCommand(chaosCommand())
  .addCommand(conformanceCommand())
  .addCommand(labCommand());

// A closed pipe or terminal must not cut a clean-up short.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});

try {
  await interruptible(() => program.parseAsync());
} catch (error) {
  console.error(`aeroctl: ${(error as Error).message}`);
  process.exitCode = error instanceof Interrupted ? error.exitCode : 1;
}
