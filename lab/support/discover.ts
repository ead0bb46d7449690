/** Demos and benchmark cases are a file each, and the file's name is what the user calls them. */
import { globSync } from "node:fs";
import { basename, join } from "node:path";
import { PROJECT_DIR } from "./cache.ts";

/** What each module in the project's `folder` exports as `symbol`, by the module's name. */
export async function discover<T>(folder: string, symbol: string): Promise<Map<string, T>> {
  const found = new Map<string, T>();
  for (const file of globSync("*.ts", { cwd: join(PROJECT_DIR, folder) }).sort()) {
    const module = (await import(join(PROJECT_DIR, folder, file))) as Record<string, T | undefined>;
    if (module[symbol] === undefined) throw new Error(`${folder}/${file} does not export ${symbol}`);
    found.set(basename(file, ".ts"), module[symbol]);
  }
  return found;
}

export function pick<T>(
  kind: string,
  name: string,
  choices: ReadonlyMap<string, { summary: string } & T>,
): T {
  const chosen = choices.get(name);
  if (chosen) return chosen;
  const lines = Array.from(choices, ([each, { summary }]) => `\n  ${each}: ${summary}`);
  throw new Error(`There is no ${kind} named ${JSON.stringify(name)}. There are:${lines.join("")}`);
}
