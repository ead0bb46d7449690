/**
 * A sandbox stands in for a machine. It is a set of network, mount, UTS, IPC and PID namespaces, held open by its
 * process 1. The namespaces have no names, so ending that process removes every process, interface and mount that
 * was in them.
 */
import { spawn } from "node:child_process";
import { once } from "node:events";
import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { waitFor } from "../../process/wait.ts";
import { statePath } from "../state.ts";
import { type Command, type RunOptions, run, SEARCH_PATH } from "../support/run.ts";
import { createDaemonCgroup } from "./cgroups.ts";
import { parseStat } from "./proc.ts";

/** A process id is reused; together with the boot and the start time it is not. */
interface ProcessIdentity {
  readonly pid: number;
  readonly started: string | undefined;
}

/** A network namespace in which the machine's programs can be run. */
export interface NetworkPlace {
  inNetwork(command: Command): Command;
}

const NAMESPACES = ["--net", "--mount", "--uts", "--ipc", "--pid"];

// /proc is still the machine's here, so this prints the id that the machine knows the process by.
// It stays only once told that the id is on disk: no sandbox can exist that `down` would not find.
const INIT_SCRIPT =
  'read -r pid _ </proc/self/stat; echo "$pid"; read -r _ && exec catatonit -P >/dev/null 2>&1';

export class Sandbox implements NetworkPlace {
  readonly name: string;

  constructor(name: string) {
    this.name = name;
  }

  /** Every sandbox that the lab's folder knows of, alive or not. */
  static all(): Sandbox[] {
    const folder = statePath("hosts");
    return existsSync(folder) ? readdirSync(folder).map((name) => new Sandbox(name)) : [];
  }

  /** A path in this sandbox's part of the lab's folder. */
  path(...parts: string[]): string {
    return statePath("hosts", this.name, ...parts);
  }

  logPath(daemon: string): string {
    return this.path("logs", `${daemon}.log`);
  }

  get alive(): boolean {
    return this.#livePid() !== undefined;
  }

  get pid(): number {
    const pid = this.#livePid();
    if (pid === undefined)
      throw new Error(`${this.name} is not running; start afresh with \`aeroctl lab up\``);
    return pid;
  }

  async create(): Promise<void> {
    mkdirSync(this.path("logs"), { recursive: true });
    const init = spawn("unshare", [...NAMESPACES, "--fork", "sh", "-c", INIT_SCRIPT], {
      cwd: "/",
      env: { PATH: SEARCH_PATH },
      detached: true,
    });
    const complaint = text(init.stderr).catch(() => "");
    const [greeting] = await Promise.race([once(init.stdout, "data"), once(init, "close").then(() => [])]);
    if (!greeting) throw new Error(`Cannot make namespaces for ${this.name}: ${(await complaint).trim()}`);

    const pid = Number(String(greeting));
    writeFileSync(this.path("init.json"), JSON.stringify({ pid, started: startOf(pid) }));
    await once(init.stdin.end("\n"), "finish");
    init.stdout.destroy();
    init.stderr.destroy();
    init.unref();
    await this.run(["mount", "-t", "proc", "proc", "/proc"]);
    await this.writeSysctls({ "kernel/hostname": this.name });
  }

  async destroy(): Promise<void> {
    const pid = this.#livePid();
    if (pid === undefined) return;
    process.kill(pid, "SIGKILL");
    await waitFor(`the processes of ${this.name} to end`, () => !this.alive, { intervalMs: 20 });
  }

  /** The command that runs `command` inside. */
  enter(command: Command, namespaces: readonly string[] = NAMESPACES): Command {
    return ["nsenter", `--target=${this.pid}`, ...namespaces, "--", ...command];
  }

  /** The same for a user's command: it starts in `folder` if the sandbox has that, and gets its signals. */
  enterAttached(command: Command, folder: string): Command {
    // Entering a PID namespace takes a fork. nsenter's own would not pass signals on; that of a timeout of 0 does.
    const fork = ["timeout", "--foreground", "0"];
    const moveTo = ["sh", "-c", 'cd "$1" 2>/dev/null; shift; exec "$@"', this.name, folder];
    return this.enter([...fork, ...moveTo, ...command], [...NAMESPACES, "--no-fork"]);
  }

  /** Keeps the machine's files and process ids. */
  inNetwork(command: Command): Command {
    return this.enter(command, ["--net"]);
  }

  /** A further network namespace, such as a pod's, by its path in this sandbox. */
  innerNetwork(path: string): NetworkPlace {
    return { inNetwork: (command) => this.enter(["nsenter", `--net=${path}`, "--", ...command]) };
  }

  run(command: Command, options?: RunOptions): Promise<string> {
    return run(this.enter(command), options);
  }

  /** Only for settings that belong to a namespace. Those that this kernel lacks are left out. */
  async writeSysctls(values: Readonly<Record<string, string | number>>): Promise<void> {
    const settings = Object.entries(values).map(([key, value]) => `${key}=${value}`);
    await this.run(["sysctl", "--quiet", "--ignore", "--write", ...settings]);
  }

  /** The command then takes its CPU time from this sandbox's share, under that name. */
  inCgroup(name: string, command: Command): Command {
    const group = createDaemonCgroup(this.name, name);
    return group ? ["sh", "-ec", 'echo $$ >"$0"; exec "$@"', group, ...command] : command;
  }

  /** Starts a program that outlives this process, and logs to `logPath(daemon)`. */
  async startDaemon(daemon: string, command: Command, namespaces?: readonly string[]): Promise<void> {
    writeFileSync(this.path(`${daemon}.command.json`), JSON.stringify(command));
    const [program = "", ...args] = this.inCgroup(
      daemon,
      this.enter(["setsid", "--fork", ...command], namespaces),
    );
    const log = openSync(this.logPath(daemon), "a");
    try {
      // A bare environment: the machine's proxy settings would send the daemons' calls nowhere.
      const env = { PATH: `${statePath("programs")}:${SEARCH_PATH}` };
      const child = spawn(program, args, { cwd: "/", env, stdio: ["ignore", log, log], detached: true });
      const [code] = await once(child, "exit");
      if (code !== 0) throw new Error(`Cannot start ${daemon} on ${this.name}`);
    } finally {
      closeSync(log);
    }
  }

  /** With the command that it last had. */
  restartDaemon(daemon: string): Promise<void> {
    return this.startDaemon(daemon, JSON.parse(readFileSync(this.path(`${daemon}.command.json`), "utf8")));
  }

  /** Its processes are those of the cgroup that `startDaemon` made for it. */
  signalDaemon(daemon: string, signal: NodeJS.Signals): void {
    const group = createDaemonCgroup(this.name, daemon);
    const pids = (group && readFileSync(group, "utf8").match(/\d+/g)) || [];
    if (pids.length === 0) throw new Error(`Cannot find the processes of ${daemon} on ${this.name}`);
    for (const pid of pids) process.kill(Number(pid), signal);
  }

  #livePid(): number | undefined {
    const record = readIfThere(this.path("init.json"));
    if (!record) return undefined;
    const { pid, started } = JSON.parse(record) as ProcessIdentity;
    return started !== undefined && startOf(pid) === started ? pid : undefined;
  }
}

function startOf(pid: number): string | undefined {
  const stat = readIfThere(join("/proc", String(pid), "stat"));
  if (!stat) return undefined;
  const { isZombie, startTicks } = parseStat(stat);
  if (isZombie) return undefined;
  return `${readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim()}/${startTicks}`;
}

function readIfThere(path: string): string | undefined {
  try {
    return readFileSync(path, "utf8");
  } catch (error) {
    if (["ENOENT", "ESRCH"].includes((error as NodeJS.ErrnoException).code ?? "")) return undefined;
    throw error;
  }
}
