import { type FSWatcher, watch } from "node:fs";

/**
 * A FolderWatch reports changes to the files of some folders, by inotify. It may miss some: a folder can be
 * missing, and a busy node can run out of inotify instances. So whoever it wakes also needs an interval.
 */
export class FolderWatch {
  readonly #folders: readonly string[];
  readonly #onChange: () => void;
  #watchers: FSWatcher[] = [];

  constructor(folders: readonly string[], onChange: () => void) {
    this.#folders = folders;
    this.#onChange = onChange;
  }

  /** Watches the folders that are at those paths now. A watch ends with its folder, so call it after each repair. */
  renew(): void {
    const watchers = this.#folders.flatMap((folder) => {
      try {
        return watch(folder, this.#onChange).on("error", this.#onChange);
      } catch {
        return [];
      }
    });
    this.close();
    this.#watchers = watchers;
  }

  close(): void {
    for (const watcher of this.#watchers.splice(0)) watcher.close();
  }
}
