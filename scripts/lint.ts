/** Runs every linter, and fails if any does. With `--write`, it instead applies what the formatters can mend. */
import { spawnSync } from "node:child_process";
import { globSync, readFileSync } from "node:fs";
import { dirname } from "node:path";
import { parseArgs } from "node:util";
import { wrongImports } from "./lint/layers.ts";

process.chdir(dirname(import.meta.dirname));

const NOT_SOURCES = ["node_modules", "dist"];

function passes(program: string, ...args: string[]): boolean {
  const { status, error } = spawnSync(program, args, { stdio: "inherit" });
  if (error) throw error;
  return status === 0;
}

/** It is a WebAssembly build that package.json pins, so it gives the same result on every machine. */
function clangFormat(...flags: string[]): boolean {
  return passes("clang-format", ...flags, ...globSync("*/**/*.{c,h}", { exclude: NOT_SOURCES }));
}

function layersHold(): boolean {
  const sources = globSync("*/**/*.ts", { exclude: [...NOT_SOURCES, "scripts", "test"] });
  const faults = sources.flatMap((file) => wrongImports(file, readFileSync(file, "utf8")));
  for (const fault of faults) console.error(fault);
  return faults.length === 0;
}

const { write } = parseArgs({ options: { write: { type: "boolean" } } }).values;
const results = write
  ? [passes("biome", "check", "--write"), clangFormat("-i")]
  : [passes("biome", "ci", "--error-on-warnings"), clangFormat("--dry-run", "--Werror"), layersHold()];
process.exitCode = results.every(Boolean) ? 0 : 1;
