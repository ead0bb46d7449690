import { type FSWatcher, readdirSync, watch } from "node:fs";
import { join } from "node:path";

/**
 * A FolderWatch reports changes to the files of some folders, by inotify. It may miss some: a folder can be
 * missing, and a busy node can run out of inotify instances. So whoever it wakes also needs an interval.
 */
export class FolderWatch {
  readonly #paths: () => readonly string[];
  readonly #onChange: (() => void) | undefined;
  #watchers: FSWatcher[] = [];
  #isQuiet = false;

  /** A path may also be that of a file, which is then followed if it is a link. */
  constructor(paths: () => readonly string[], onChange?: () => void) {
    this.#paths = paths;
    this.#onChange = onChange;
  }

  /** Whether nothing has changed since `renew`, and inotify could watch every path that was there. */
  get isQuiet(): boolean {
    return this.#isQuiet;
  }

  /** Watches what is at those paths now. A watch ends with its folder, so call it with each repair. */
  renew(): void {
    const changed = (): void => {
      this.#isQuiet = false;
      this.#onChange?.();
    };
    let isWhole = true;
    const watchers = this.#paths().flatMap((path) => {
      try {
        return watch(path, changed).on("error", changed);
      } catch (error) {
        isWhole &&= (error as NodeJS.ErrnoException).code === "ENOENT";
        return [];
      }
    });
    this.close();
    this.#watchers = watchers;
    this.#isQuiet = isWhole;
  }

  close(): void {
    this.#isQuiet = false;
    for (const watcher of this.#watchers.splice(0)) watcher.close();
  }
}

/** A folder and all that is directly in it. */
export function withEntries(folder: string): string[] {
  try {
    return [folder, ...readdirSync(folder).map((name) => join(folder, name))];
  } catch {
    return [folder];
  }
}
