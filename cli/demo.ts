/** `aeroctl demo` */
import { Command } from "commander";
import { showDemo } from "../lab/demo.ts";
import { labDown, labUp } from "../lab/lifecycle.ts";
import { Interrupted } from "../lab/support/interrupt.ts";
import { DEFAULT_OPTIONS } from "../lab/topology.ts";
import { HOW_TO_EXPLORE } from "./lab.ts";

export function demoCommand(): Command {
  return new Command("demo")
    .description("start a cluster, install Aerolink, and watch pods talk (needs root)")
    .option("--keep", "leave the cluster running, to explore")
    .action(async ({ keep = false }: { keep?: boolean }) => {
      const lab = await labUp(DEFAULT_OPTIONS, { install: true });
      let interrupted = false;
      try {
        await showDemo(lab);
      } catch (error) {
        interrupted = error instanceof Interrupted;
        throw error;
      } finally {
        if (keep && !interrupted) console.error(HOW_TO_EXPLORE);
        else await labDown();
      }
    });
}
