import { type ChildProcess, spawn } from "node:child_process";
import { existsSync, rmSync } from "node:fs";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { assetPath } from "../../datapath/assets.ts";

/** Where wireguard-go listens and `wg` looks. Both have it compiled in. */
const SOCKET_FOLDER = "/var/run/wireguard";
const START_WAIT = { tries: 1_000, gapMs: 10 } as const;

/** This is one wireguard-go process, for a kernel with no WireGuard. Its device comes and goes with it. */
export class WireGuardGo {
  /** Resolves with the cause, however it ends. */
  readonly ended: Promise<string>;
  readonly #socket: string;
  readonly #child: ChildProcess;
  #cause: string | undefined;

  constructor(device: string, log: Logger) {
    this.#socket = `${SOCKET_FOLDER}/${device}.sock`;
    rmSync(this.#socket, { force: true }); // One that was killed leaves it behind.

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
  async listening(): Promise<void> {
    for (let i = 0; i < START_WAIT.tries && this.#cause === undefined; i++) {
      if (existsSync(this.#socket)) return;
      await sleep(START_WAIT.gapMs);
    }
    throw new Error(this.#cause ?? `wireguard-go did not open ${this.#socket}`);
  }

  /** It has nothing to save, so it is given no chance to linger. */
  async stop(): Promise<void> {
    this.#child.kill("SIGKILL");
    await this.ended;
    rmSync(this.#socket, { force: true });
  }
}
