/**
 * PluginFiles keeps the files of our own plugin in the node's CNI binary folder:
 *
 *   aerolink              the static launcher (cni/plugin/launcher.c)
 *   aerolink.d/current    a link to one of the folders beside it
 *   aerolink.d/HASH/      one version's executable, with its loader and shared libraries
 *
 * An upgrade fills a new folder and then renames the link, so a call never mixes two versions' files.
 */
import { lstatSync, readdirSync, readlinkSync } from "node:fs";
import { rename, rm, symlink } from "node:fs/promises";
import { join } from "node:path";
import { digest } from "../../protocol/names.ts";
import { withEntries } from "../process/folder-watch.ts";
import { removeFile } from "../state/atomic-file.ts";
import { PLUGIN } from "./conflist.ts";
import { Copies } from "./copies.ts";

export interface PluginPaths {
  readonly binDir: string;
  /** The executable that does the plugin's work. */
  readonly plugin: string;
  /** Holds `launcher`, and the loader and shared libraries that the executable needs. */
  readonly loaderDir: string;
}

const LAUNCHER = "launcher";
const VERSIONS = "aerolink.d";
const CURRENT = "current";
/** A call that resolved the link just before an upgrade has this long to load the old version's files. */
const OLD_VERSION_GRACE_MS = 60_000;

export class PluginFiles {
  readonly #paths: PluginPaths;
  readonly #folder: string;
  readonly #copies = new Copies();

  constructor(paths: PluginPaths) {
    this.#paths = paths;
    this.#folder = join(paths.binDir, VERSIONS);
  }

  /** The folders that hold the files. */
  folders(): string[] {
    return [this.#paths.binDir, ...withEntries(this.#folder)];
  }

  /** Puts back whatever is missing or altered. Returns false if nothing has changed since the last call. */
  async ensure(): Promise<boolean> {
    const { binDir, plugin, loaderDir } = this.#paths;
    const libraries = readdirSync(loaderDir).filter((name) => name !== LAUNCHER);
    const sources = new Map([
      [PLUGIN, plugin],
      ...libraries.map((name) => [name, join(loaderDir, name)] as const),
    ]);
    const hashes: string[] = [];
    for (const source of sources.values()) hashes.push(await this.#copies.hashOf(source));
    const version = digest(...hashes);

    const changes: boolean[] = [];
    for (const [name, source] of sources)
      changes.push(await this.#copies.ensure(source, join(this.#folder, version, name)));
    changes.push(await this.#pointAt(version));
    changes.push(await this.#copies.ensure(join(loaderDir, LAUNCHER), join(binDir, PLUGIN)));
    await this.#removeOthers(version);
    return changes.includes(true);
  }

  async remove(): Promise<void> {
    await removeFile(join(this.#paths.binDir, PLUGIN));
    await rm(this.#folder, { recursive: true, force: true });
  }

  async #pointAt(version: string): Promise<boolean> {
    const [link, draft] = [join(this.#folder, CURRENT), join(this.#folder, `.${CURRENT}.tmp`)];
    const isLink = lstatSync(link, { throwIfNoEntry: false })?.isSymbolicLink();
    if (isLink && readlinkSync(link) === version) return false;
    for (const path of isLink ? [draft] : [draft, link]) await rm(path, { recursive: true, force: true });
    await symlink(version, draft);
    await rename(draft, link);
    return true;
  }

  async #removeOthers(version: string): Promise<void> {
    if (Date.now() - lstatSync(join(this.#folder, CURRENT)).mtimeMs < OLD_VERSION_GRACE_MS) return;
    for (const name of readdirSync(this.#folder)) {
      if (name !== version && name !== CURRENT) await rm(join(this.#folder, name), { recursive: true });
    }
  }
}
