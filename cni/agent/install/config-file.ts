import { existsSync, readFileSync, statSync } from "node:fs";
import { chmod, mkdir, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { replaceFile } from "../state/atomic-file.ts";
import { parseObject } from "./conflist.ts";

const DEFAULT_MODE = 0o644;

/** What the file held at one moment. */
export interface Snapshot {
  /** Unset if there was no file. */
  readonly text: string | undefined;
  /** For a damaged file, its last readable contents, so that a repair keeps others' entries. */
  readonly config: Record<string, unknown>;
}

class EditedMeanwhile extends Error {}

/**
 * The ConfigFile is our CNI configuration list on disk. Other programs edit it while we do, and none of them takes
 * a lock.
 */
export class ConfigFile {
  readonly #path: string;
  #last: Snapshot | undefined;

  constructor(path: string) {
    this.#path = path;
  }

  exists(): boolean {
    return existsSync(this.#path);
  }

  /** Gives nothing for unreadable text that is new since the last call: its writer may not have finished. */
  read(): Snapshot | undefined {
    const [text, last] = [this.#text(), this.#last];
    const parsed = text === undefined ? {} : parseObject(text);
    this.#last = { text, config: parsed ?? last?.config ?? {} };
    return parsed || text === last?.text ? this.#last : undefined;
  }

  /** Leaves a file that says the same in another layout, and one that has changed since `before`. */
  async update(before: Snapshot, config: Record<string, unknown>): Promise<void> {
    // Runtimes cannot read a file that starts with a byte order mark.
    const readable = before.text?.startsWith("\uFEFF") ? undefined : parseObject(before.text ?? "");
    const found = statSync(this.#path, { throwIfNoEntry: false });
    // A stricter mode stays, as hardening guides ask for 600.
    const mode = (found?.mode ?? DEFAULT_MODE) & DEFAULT_MODE;
    if (isDeepStrictEqual(readable, config))
      return found && found.mode & 0o022 ? chmod(this.#path, mode) : undefined;
    const text = `${JSON.stringify(config, undefined, 2)}\n`;
    await mkdir(dirname(this.#path), { recursive: true });
    try {
      await replaceFile(this.#path, async (draft) => {
        // Flushed before the comparison, so that little time passes between that and the rename.
        await writeFile(draft, text, { mode, flush: true });
        if (this.#text() !== before.text) throw new EditedMeanwhile();
      });
      this.#last = { text, config };
    } catch (error) {
      if (!(error instanceof EditedMeanwhile)) throw error;
    }
  }

  #text(): string | undefined {
    return this.exists() ? readFileSync(this.#path, "utf8") : undefined;
  }
}
