/** `aeroctl demo` starts a lab, and runs one of lab/demos in it. */
import { Command } from "commander";
import type { Demo } from "../../lab/demo.ts";
import { labDown, labUp } from "../../lab/lifecycle.ts";
import { ensurePrerequisites } from "../../lab/prerequisites.ts";
import { discover, pick } from "../../lab/support/discover.ts";
import { DEFAULT_OPTIONS } from "../../lab/topology.ts";
import { Interrupted } from "../../process/interrupt.ts";
import { howToExplore } from "./lab.ts";

export function demoCommand(): Command {
  return new Command("demo")
    .description("start a cluster, install Aerolink, and watch pods talk (needs root)")
    .argument("[name]", "the name of a file in lab/demos", "basics")
    .option("--keep", "leave the cluster running, to explore")
    .action(async (name: string, { keep = false }: { keep?: boolean }) => {
      const demo = pick<Demo>("demo", name, await discover<Demo>("lab/demos", "demo"));
      await ensurePrerequisites("demo");
      const lab = await labUp({ ...DEFAULT_OPTIONS, ...demo.needs }, { install: true, dns: demo.dns });
      let interrupted = false;
      try {
        await demo.show(lab);
      } catch (error) {
        interrupted = error instanceof Interrupted;
        throw error;
      } finally {
        if (keep && !interrupted) console.error(howToExplore());
        else await labDown();
      }
    });
}
