/** What the lab's processes cost, read from the machine's /proc. */
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { basename } from "node:path";
import type { Sandbox } from "../machine/sandbox.ts";
import { pause } from "../support/wait.ts";

/** USER_HZ, which is the same on every architecture that Aerolink runs on. */
const TICKS_PER_SECOND = 100;

/** As a member's pod sees it. */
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
    const found = LabProcess.#where((each) => {
      const [first = "", second] = each.#read("cmdline").split("\0");
      return (
        basename(first) === program &&
        (!role || second === role) &&
        readlinkSync(`/proc/${each.pid}/ns/net`) === network &&
        (!link || each.#read("environ").split("\0").includes(`AEROLINK_LINK=${link}`))
      );
    });
    if (!found) throw new Error(`${node.name} does not run ${[program, role].join(" ").trim()}`);
    return found;
  }

  /** The BGP daemon between a link's Servers and Relays. */
  static gobgpd(node: Sandbox, role: "server" | "relay", link: string): LabProcess {
    return LabProcess.find(node, ["gobgpd", `--api-hosts=unix://${gobgpSocket(role)}`], link);
  }

  static #where(matches: (each: LabProcess) => boolean): LabProcess | undefined {
    const all = readdirSync("/proc").flatMap((name) =>
      /^\d+$/.test(name) ? new LabProcess(Number(name)) : [],
    );
    return all.find((each) => {
      try {
        return matches(each);
      } catch {
        return false; // It has ended meanwhile.
      }
    });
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
    const stat = this.#read("stat");
    // proc_pid_stat(5): the fields after the name begin with the 3rd, and the times are the 14th to the 17th.
    const ticks = stat
      .slice(stat.lastIndexOf(")") + 2)
      .split(" ")
      .slice(11, 15);
    return ticks.reduce((total, each) => total + Number(each), 0) / TICKS_PER_SECOND;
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
