/**
 * The agent runs nft(8) so that it reads no table but the one that it works on.
 *
 * Since 1.1.2, nft stores user data with each set that crashes every earlier nft that reads the set
 * (kubernetes/kubernetes#136786). The image therefore keeps 1.0.6, whose sets the node's own nft and kube-proxy's
 * can read. But 1.0.6 loads the sets of all tables before it runs a command, unless the command lists a single
 * table, chain or set. In a script, a last command of that kind narrows what is loaded for the whole script.
 */
import { run } from "../agent/process/run.ts";
import { withoutScratch } from "./syntax.ts";

/** Applies a script for one `inet` table as one transaction. `chain` is any small chain that the table then has. */
export async function applyScript(table: string, chain: string, script: string): Promise<void> {
  await run("nft", ["--file", "-", "--terse"], `${script}list chain inet ${table} ${chain}\n`);
}

/** Nothing if there is no such table. */
export function listTable(table: string): Promise<string | undefined> {
  return run("nft", ["--stateless", `list table inet ${table}`]).then(withoutScratch, () => undefined);
}
