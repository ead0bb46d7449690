import { mkdirSync, readdirSync, readFileSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { formatAddress, formatPrefix, parseAddress, parsePrefix } from "../../link/wire/ip/address.ts";
import { messageOf } from "../../process/errors.ts";
import { KeyedQueue } from "../../process/keyed-queue.ts";
import type { Logger } from "../../process/log.ts";
import { replaceText } from "../agent/state/atomic-file.ts";
import { NOTHING_LEARNED, type RouterState } from "./router.ts";

const VERSION = 1;

interface Stored {
  readonly version: unknown;
  /** When the pod's interface was added. A later one can have the same holder id, and starts afresh. */
  readonly addedAt: number;
  readonly bindings: readonly { prefix: string; via: string; duid: string; iaid: number }[];
  readonly hosts: readonly string[];
}

/**
 * The SubnetStore keeps what each pod's router has learned, in one file for each pod. A failure is only logged: a
 * client's next Renew restores its delegation.
 */
export class SubnetStore {
  readonly #folder: string;
  readonly #log: Logger;
  readonly #writes = new KeyedQueue();
  /** The text that waits for its turn, by file. A newer one takes its place, so a slow disk queues nothing. */
  readonly #waiting = new Map<string, string | undefined>();

  /** Removes the files of all holders but those in `keep`. */
  constructor(stateDir: string, keep: readonly string[], log: Logger) {
    this.#folder = join(stateDir, "subnets");
    this.#log = log;
    mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
    const kept = new Set(keep.map(fileOf));
    for (const name of readdirSync(this.#folder)) if (!kept.has(name)) this.#write(name, undefined);
  }

  load(holderId: string, addedAt: number): RouterState {
    const path = join(this.#folder, fileOf(holderId));
    try {
      const stored: Stored = JSON.parse(readFileSync(path, "utf8"));
      if (stored.version !== VERSION)
        throw new Error(`it has version ${JSON.stringify(stored.version)}, and this agent reads ${VERSION}`);
      if (stored.addedAt !== addedAt) return NOTHING_LEARNED;
      return {
        bindings: stored.bindings.map((it) => ({
          ...it,
          prefix: parsePrefix(it.prefix),
          via: parseAddress(it.via),
        })),
        hosts: stored.hosts.map(parseAddress),
      };
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "ENOENT")
        this.#log.warn(`cannot use the state file ${path}: ${messageOf(error)}`);
      return NOTHING_LEARNED;
    }
  }

  save(holderId: string, addedAt: number, { bindings, hosts }: RouterState): void {
    const stored: Stored = {
      version: VERSION,
      addedAt,
      bindings: bindings.map((it) => ({
        ...it,
        prefix: formatPrefix(it.prefix),
        via: formatAddress(it.via),
      })),
      hosts: hosts.map(formatAddress),
    };
    this.#write(fileOf(holderId), `${JSON.stringify(stored)}\n`);
  }

  remove(holderId: string): void {
    this.#write(fileOf(holderId), undefined);
  }

  flushed(): Promise<void> {
    return this.#writes.drained();
  }

  /** With no text, the file is removed. */
  #write(name: string, text: string | undefined): void {
    const queued = this.#waiting.has(name);
    this.#waiting.set(name, text);
    if (queued) return;
    const path = join(this.#folder, name);
    this.#writes
      .run(name, () => {
        const latest = this.#waiting.get(name);
        this.#waiting.delete(name);
        if (latest === undefined) return rm(path, { force: true });
        mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
        return replaceText(path, latest);
      })
      .catch((error: unknown) => this.#log.warn(`cannot write the state file ${path}: ${messageOf(error)}`));
  }
}

function fileOf(holderId: string): string {
  return `${holderId}.json`;
}
