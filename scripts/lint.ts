/** Runs every linter, and fails if any does. */
import { spawnSync } from "node:child_process";
import { globSync, readFileSync } from "node:fs";
import { dirname } from "node:path";
import { wrongImports } from "./lint/layers.ts";

process.chdir(dirname(import.meta.dirname));

function passes(program: string, ...args: string[]): boolean {
  const { status, error } = spawnSync(program, args, { stdio: "inherit" });
  if (error) throw error;
  return status === 0;
}

function layersHold(): boolean {
  const sources = globSync("*/**/*.ts", { exclude: ["node_modules", "dist", "scripts", "test"] });
  const faults = sources.flatMap((file) => wrongImports(file, readFileSync(file, "utf8")));
  for (const fault of faults) console.error(fault);
  return faults.length === 0;
}

const results = [passes("biome", "ci", "--error-on-warnings"), layersHold()];
process.exitCode = results.every(Boolean) ? 0 : 1;
