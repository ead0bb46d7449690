/** What a demo is, and how it prints. Each file in `demos/` exports one as `demo`. */
import { styleText } from "node:util";
import type { Cluster } from "./kubernetes/cluster.ts";
import type { Lab } from "./lab.ts";
import type { LabOptions } from "./topology.ts";

export interface Demo {
  readonly summary: string;
  /** Where its lab differs from the default one. */
  readonly needs: Partial<LabOptions>;
  /** Whether its pods look up names. */
  readonly dns?: boolean;
  /** The lab has Aerolink installed. */
  show(lab: Lab): Promise<void>;
}

export function heading(text: string): void {
  console.log(`${styleText("bold", text)}\n`);
}

export function print(...lines: string[]): void {
  console.log(lines.map((line) => line && `  ${line}`).join("\n"));
}

export function showCommand(command: string, output: string): void {
  print(styleText("dim", `$ ${command}`), ...(output ? output.trimEnd().split("\n") : []), "");
}

/** `layout` are further arguments, which would only clutter the command that is shown. */
export async function showKubectl(cluster: Cluster, args: string[], layout: string[] = []): Promise<void> {
  showCommand(`kubectl ${args.join(" ")}`, await cluster.kubectl([...args, ...layout]));
}
