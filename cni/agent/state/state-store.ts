import { chmodSync, mkdirSync, readdirSync, readFileSync, rmSync, statfsSync, statSync } from "node:fs";
import { rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { isReserved } from "../../../kube/resources/reserve.ts";
import type { Holder } from "../../../link/protocol/model.ts";
import { messageOf } from "../../../process/errors.ts";
import { KeyedQueue } from "../../../process/keyed-queue.ts";
import type { Logger } from "../../../process/log.ts";
import {
  type Allocation,
  formatAllocation,
  isPodAllocation,
  type PodAllocation,
  parseAllocation,
} from "./allocation.ts";
import { replaceText, replaceTextInCache } from "./atomic-file.ts";

/** A holder that has nothing here, though a Server may still have its lease. */
export interface Leftover {
  readonly holder: Holder;
  /** Unset if its file was damaged: then it is released on every link. */
  readonly link?: string;
}

/** Beyond this the oldest is forgotten, and its lease lasts until its pod is deleted. */
const MAX_LEFTOVERS = 1024;
const FILE_NAME = /^([0-9a-f]{32})\.json$/;

/**
 * The StateStore keeps the node's allocations, in memory and in one file for each holder.
 *
 * A holder's file is written before its lease is asked for and removed after its Release has had time to arrive, so
 * a crash at any point leaks no lease. Each method changes memory at once and the disk in order.
 */
export class StateStore {
  /** It holds one file for each holder. */
  readonly folder: string;
  readonly #log: Logger;
  readonly #writes = new KeyedQueue();
  readonly #live = new Map<string, Allocation>();
  readonly #reserves = new Map<string, Allocation>();
  readonly #leftovers = new Map<string, Leftover>();
  readonly #staged = new WeakSet<Allocation>();
  readonly #damaged = new Map<string, string>();
  /** Whether a trial file has been written since the start, and since the last write that failed. */
  #provenWritable = false;

  constructor(stateDir: string, log: Logger) {
    this.folder = join(stateDir, "holders");
    this.#log = log;
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    for (const name of readdirSync(this.folder)) {
      const [, id] = FILE_NAME.exec(name) ?? [];
      if (id) this.#load(id);
      else if (name.endsWith(".tmp")) rmSync(join(this.folder, name));
    }
  }

  /** Why each unreadable file is so, by holder id. */
  get damaged(): ReadonlyMap<string, string> {
    return this.#damaged;
  }

  get(holderId: string): Allocation | undefined {
    return this.#live.get(holderId);
  }

  allocations(link?: string): Allocation[] {
    return [...this.#live.values()].filter((allocation) => link === undefined || allocation.link === link);
  }

  pods(link?: string): PodAllocation[] {
    return this.allocations(link).filter(isPodAllocation);
  }

  /** The holders that wait for a pod, oldest first. They are not among the `allocations`. */
  reserves(link?: string): Allocation[] {
    return [...this.#reserves.values()].filter((spare) => link === undefined || spare.link === link);
  }

  leftovers(): Leftover[] {
    return [...this.#leftovers.values()];
  }

  /** Notes on disk that a lease is about to be asked for. Follow with `commit` or `retire`. */
  expect(allocation: Allocation): Promise<void> {
    this.#drop(allocation.holder.id);
    return this.#write({ ...allocation, delegations: [] });
  }

  /**
   * As `expect`, for a holder from the reserve. Its prefixes are known, so this writes what `commit` would, and
   * spares that its write. After a crash, the missing veth shows that the pod never had them.
   */
  async stage(allocation: PodAllocation): Promise<void> {
    this.#drop(allocation.holder.id);
    await this.#write(allocation, replaceTextInCache);
    this.#staged.add(allocation);
  }

  /** Adds a holder to the reserve. */
  keep(spare: Allocation): Promise<void> {
    this.#drop(spare.holder.id);
    this.#reserves.set(spare.holder.id, spare);
    return this.#write(spare);
  }

  /** A pod does not wait for the disk: it would not outlast a loss of power, and any file of its holder leads to the Release. */
  commit(allocation: Allocation): Promise<void> {
    this.#drop(allocation.holder.id);
    this.#live.set(allocation.holder.id, allocation);
    if (this.#staged.delete(allocation)) return Promise.resolve();
    return this.#write(allocation, allocation.sandbox ? replaceTextInCache : replaceText);
  }

  /** Never fails, so that a full disk stops no DEL: at a restart, a missing veth says as much as the file. */
  retire(leftover: Leftover): void {
    const { holder, link } = leftover;
    this.#drop(holder.id);
    if (link !== undefined) this.#inBackground(this.#write({ holder, link, delegations: [] }));
    this.#leftovers.set(holder.id, { holder, link });
    const [oldest] = this.#leftovers.keys();
    if (oldest && this.#leftovers.size > MAX_LEFTOVERS) this.forget(oldest);
  }

  forget(holderId: string): void {
    this.#drop(holderId);
    this.#inBackground(this.#writes.run(holderId, () => rm(this.#path(holderId), { force: true })));
  }

  /** Puts back the folder and the files that others have removed. Rejects if an ADD could not write its file. */
  async repair(): Promise<void> {
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    if ((statSync(this.folder).mode & 0o777) !== 0o700) chmodSync(this.folder, 0o700);
    const present = new Set(readdirSync(this.folder));
    const missing = [...this.allocations(), ...this.reserves()].filter(
      ({ holder }) => !present.has(`${holder.id}.json`),
    );
    await Promise.all(missing.map((allocation) => this.#write(allocation)));

    if (this.#provenWritable && statfsSync(this.folder).bfree > 0) return;
    const trial = join(dirname(this.folder), "trial");
    await replaceText(trial, "\n").catch((cause: unknown) => {
      this.#provenWritable = false;
      throw new Error(`cannot write state files in ${dirname(trial)}: ${messageOf(cause)}`, { cause });
    });
    await rm(trial, { force: true });
    this.#provenWritable = true;
  }

  flushed(): Promise<void> {
    return this.#writes.drained();
  }

  #load(id: string): void {
    try {
      const allocation = parseAllocation(readFileSync(this.#path(id), "utf8"));
      if (allocation.holder.id !== id) throw new Error("it belongs to another holder");
      if (allocation.delegations.length === 0) this.#leftovers.set(id, allocation);
      else (isReserved(allocation.holder) ? this.#reserves : this.#live).set(id, allocation);
    } catch (error) {
      const problem = `cannot use the state file ${this.#path(id)}: ${messageOf(error)}`;
      this.#damaged.set(id, problem);
      this.#log.error(problem);
    }
  }

  #drop(holderId: string): void {
    for (const table of [this.#live, this.#reserves, this.#leftovers, this.#damaged]) table.delete(holderId);
  }

  #write(allocation: Allocation, replace = replaceText): Promise<void> {
    const path = this.#path(allocation.holder.id);
    return this.#writes
      .run(allocation.holder.id, () => replace(path, formatAllocation(allocation)))
      .catch((cause: unknown) => {
        this.#provenWritable = false;
        throw new Error(`cannot write the state file ${path}: ${messageOf(cause)}`, { cause });
      });
  }

  #inBackground(write: Promise<void>): void {
    write.catch((error: unknown) => this.#log.warn(messageOf(error)));
  }

  #path(holderId: string): string {
    return join(this.folder, `${holderId}.json`);
  }
}
