/** `LabProcess` reads the memory and CPU use of one of the lab's processes from the machine's /proc. */
import { readFileSync, readlinkSync } from "node:fs";
import { basename } from "node:path";
import { pause } from "../../process/wait.ts";
import { parseStat, readProcesses } from "../machine/proc.ts";
import type { Sandbox } from "../machine/sandbox.ts";

/** USER_HZ, which is the same on every architecture that Aerolink runs on. */
const TICKS_PER_SECOND = 100;

/** The path inside the pod of a Server or Relay. */
export function gobgpSocket(role: "server" | "relay"): string {
  return `/dev/shm/aerolink/gobgpd-${role}.sock`;
}

export class LabProcess {
  readonly pid: number;

  constructor(pid: number) {
    this.pid = pid;
  }

  /** The one in the node's own network that runs this command, such as `aerolink relay`, and for that link if it has one. */
  static find(node: Sandbox, [program, role]: readonly string[], link?: string): LabProcess {
    const network = readlinkSync(`/proc/${node.pid}/ns/net`);
    const found = readProcesses((pid) => {
      const each = new LabProcess(pid);
      const [first = "", second] = each.#read("cmdline").split("\0");
      return (
        basename(first) === program &&
        (!role || second === role) &&
        readlinkSync(`/proc/${each.pid}/ns/net`) === network &&
        (!link || each.#read("environ").split("\0").includes(`AEROLINK_LINK=${link}`)) &&
        each
      );
    }).find(Boolean);
    if (!found) throw new Error(`${node.name} does not run ${[program, role].join(" ").trim()}`);
    return found;
  }

  /** The BGP daemon between a link's Servers and Relays. */
  static gobgpd(node: Sandbox, role: "server" | "relay", link: string): LabProcess {
    return LabProcess.find(node, ["gobgpd", `--api-hosts=unix://${gobgpSocket(role)}`], link);
  }

  get residentMib(): number {
    return this.#field("status", "VmRSS") / 1024;
  }

  /** From files and TCP sockets. */
  get bytesRead(): number {
    return this.#field("io", "rchar");
  }

  /** With that of the children that it has waited for. */
  get cpuSeconds(): number {
    return parseStat(this.#read("stat")).cpuTicks / TICKS_PER_SECOND;
  }

  /** Of one core, over the coming seconds. */
  async cpuPercent(seconds: number): Promise<number> {
    const before = this.cpuSeconds;
    await pause(seconds * 1000);
    return (100 * (this.cpuSeconds - before)) / seconds;
  }

  #field(file: string, name: string): number {
    return Number(new RegExp(`^${name}:\\s*(\\d+)`, "m").exec(this.#read(file))?.[1]);
  }

  #read(file: string): string {
    return readFileSync(`/proc/${this.pid}/${file}`, "utf8");
  }
}
