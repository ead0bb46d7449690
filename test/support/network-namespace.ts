/** Anonymous network namespaces with no way out, which vanish with the test process. */
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";

/** Restarts this test file in a network namespace of its own. Call it before anything else. */
export function isolateThisProcess({ ownBpfFs = false, ownMounts = ownBpfFs } = {}): void {
  if (process.env.AEROLINK_TEST_ISOLATED === String(process.pid)) {
    execFileSync("ip", ["link", "set", "lo", "up"]);
    if (ownBpfFs) execFileSync("mount", ["--types=bpf", "bpf", "/sys/fs/bpf"]);
    return;
  }
  const command = [
    "env",
    "unshare",
    "--net",
    ...(ownMounts ? ["--mount"] : []),
    process.execPath,
    ...process.execArgv,
    ...process.argv.slice(1),
  ];
  process.execve?.("/usr/bin/env", command, { ...process.env, AEROLINK_TEST_ISOLATED: String(process.pid) });
  throw new Error("these tests need process.execve, from Node.js 24");
}

export interface Namespace extends AsyncDisposable {
  readonly pid: number;
  readonly path: string;
  /** Runs a shell script inside, and gives its output. Throws if it fails. */
  sh(script: string): string;
}

export async function createNamespace(): Promise<Namespace> {
  // The holder lives until its standard input closes.
  const holder = spawn("unshare", ["--net", "sh", "-c", "ip link set lo up && echo && exec cat"]);
  const exited = once(holder, "exit");
  await Promise.race([once(holder.stdout, "data"), exited]);
  if (holder.pid === undefined || holder.exitCode !== null)
    throw new Error("cannot create a network namespace");
  const path = `/proc/${holder.pid}/ns/net`;
  return {
    pid: holder.pid,
    path,
    sh: (script) =>
      execFileSync("nsenter", [`--net=${path}`, "sh", "-ec", script], { encoding: "utf8", stdio: "pipe" }),
    async [Symbol.asyncDispose]() {
      holder.stdin.end();
      await exited;
    },
  };
}
