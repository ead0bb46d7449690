import { type ChildProcess, spawn } from "node:child_process";
import { existsSync, rmSync } from "node:fs";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { assetPath } from "../../datapath/assets.ts";
import { WIREGUARD_FOLDER } from "../../wire/wireguard-addressing.ts";

const START_WAIT = { tries: 1_000, gapMs: 10 } as const;

/** This is wireguard-go as a role's child, where there is neither the kernel's WireGuard nor a WireGuard pod. Its device comes and goes with it. */
export class WireGuardGo {
  /** Resolves with the cause, however it ends. */
  readonly ended: Promise<string>;
  readonly #device: string;
  readonly #child: ChildProcess;
  #cause: string | undefined;

  constructor(device: string, log: Logger) {
    this.#device = device;
    removeSocket(device);

    const shipped = assetPath("wireguard-go");
    const command = [existsSync(shipped) ? shipped : "wireguard-go", "--foreground", device];
    // Node.js cannot ask for a parent-death signal. An orphan would hold the port and the device's name.
    const child = spawn("setpriv", ["--pdeathsig=KILL", "--", ...command], {
      env: { PATH: process.env.PATH, WG_PROCESS_FOREGROUND: "1" },
    });
    this.#child = child;
    let lastLine = "";
    for (const output of [child.stdout, child.stderr]) {
      createInterface(output).on("line", (line) => {
        lastLine = line;
        // It has a line for each packet that it cannot send, and the role reports a path that is down.
        log.debug({ device, line }, "wireguard-go logged");
      });
    }
    child.on("error", (error) => {
      lastLine = error.message;
    });
    this.ended = new Promise((resolve) => {
      child.on("close", (code, signal) => {
        this.#cause = `wireguard-go ended with ${signal ?? `status ${code}: ${lastLine}`}`;
        resolve(this.#cause);
      });
    });
  }

  /** Resolves once `wg` can reach it. */
  listening(): Promise<void> {
    return awaitSocket(this.#device, () => this.#cause);
  }

  /** It has nothing to save, so it is given no chance to linger. */
  async stop(): Promise<void> {
    this.#child.kill("SIGKILL");
    await this.ended;
    removeSocket(this.#device);
  }
}

/** A process that was killed leaves its socket behind. */
export function removeSocket(device: string): void {
  rmSync(socketOf(device), { force: true });
}

/** Resolves once wireguard-go listens. Rejects after a while, or as soon as `whyNever` gives a cause. */
export async function awaitSocket(device: string, whyNever: () => string | undefined): Promise<void> {
  for (let i = 0; i < START_WAIT.tries && whyNever() === undefined; i++) {
    if (existsSync(socketOf(device))) return;
    await sleep(START_WAIT.gapMs);
  }
  throw new Error(whyNever() ?? `wireguard-go did not open ${socketOf(device)}`);
}

export function socketOf(device: string): string {
  return `${WIREGUARD_FOLDER}/${device}.sock`;
}
