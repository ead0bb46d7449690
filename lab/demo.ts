/** A demo shows one feature in a lab, and prints the evidence. Each file in `demos/` exports one as `demo`. */
import { styleText } from "node:util";
import type { LinkPorts } from "../api/names.ts";
import { FAMILIES } from "../link/wire/ip/address.ts";
import { formatTable } from "../process/format.ts";
import type { Cluster } from "./kubernetes/cluster.ts";
import type { Lab } from "./lab.ts";
import type { Packet } from "./probes/capture.ts";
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

/** A table whose last column says "direct", or names another path. */
export function showPaths(rows: readonly (readonly string[])[]): void {
  const [titles = "", ...lines] = formatTable(rows);
  print(
    "",
    titles,
    ...lines.map((line) => styleText(line.endsWith("direct") ? "green" : "yellow", line)),
    "",
  );
}

/** Whether a packet went from Client to Client. A NAT may have changed their ports. */
export function isDirect({ source, destination }: Packet, ports: LinkPorts): boolean {
  return [source, destination].every(({ port }) => roleAt(port, ports) === "Client");
}

/** Such as `Server on c1-n2`. */
export function describeEnd(lab: Lab, { address, port }: Packet["source"], ports: LinkPorts): string {
  const node = lab.nodes.find(({ name }) => FAMILIES.some((family) => lab.address(name, family) === address));
  return `${roleAt(port, ports)} on ${node?.name ?? address}`;
}

function roleAt(port: number, { server, relay }: LinkPorts): string {
  return { [server]: "Server", [relay]: "Relay" }[port] ?? "Client";
}
