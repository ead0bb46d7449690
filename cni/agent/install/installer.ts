import { existsSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { assetPath } from "../../../link/datapath/assets.ts";
import { messageOf } from "../../../process/errors.ts";
import { withEntries } from "../process/folder-watch.ts";
import { removeFile } from "../state/atomic-file.ts";
import { ConfigFile } from "./config-file.ts";
import { CONFIG_FILE, ConfigFolder } from "./config-folder.ts";
import { isPluginConfig, mergeList, PLUGIN, type PluginConfig } from "./conflist.ts";
import { copyProgram, hash } from "./copies.ts";
import { PluginFiles, type PluginPaths } from "./plugin-files.ts";
import { askVersions, chooseVersions, VersionCache, whyUnusable } from "./versions.ts";

export { CONFIG_FILE, type PluginConfig };

export interface InstallPaths extends PluginPaths {
  readonly configDir: string;
  /** Holds the reference plugins that we rely on. */
  readonly helpersDir: string;
}

export interface CniRole {
  /** If false, another network gives pods their first interface, and Multus calls us for further ones. */
  readonly primary: boolean;
  /** Called after ours and portmap. */
  readonly chained: readonly PluginConfig[];
}

export interface InstallerHooks {
  /** Whether the runtime has attached pods through our configuration, which shows that the node is ours. */
  readonly servesPods?: () => boolean;
  readonly warn?: (message: string) => void;
}

/** As the charts mount them. */
export function pathsInPod(): InstallPaths {
  return {
    binDir: "/host/cni/bin",
    configDir: "/host/cni/net.d",
    plugin: process.execPath,
    loaderDir: assetPath("loader"),
    helpersDir: assetPath("cni"),
  };
}

export const PRIMARY: CniRole = { primary: true, chained: [] };
const HELPERS = ["loopback", "portmap"];

/**
 * The Installer puts the CNI programs and configuration on the node. A container runtime may read them at any
 * moment.
 */
export class Installer {
  readonly #paths: InstallPaths;
  readonly #role: CniRole;
  readonly #servesPods: () => boolean;
  readonly #pluginFiles: PluginFiles;
  readonly #versions: VersionCache;
  readonly #folder: ConfigFolder;
  readonly #file: ConfigFile;
  #pluginHasRun = false;
  /** Whether this process has found or made our configuration, and checked it. */
  #hasConfigured = false;

  constructor(paths: InstallPaths, role: CniRole = PRIMARY, hooks: InstallerHooks = {}) {
    this.#paths = paths;
    this.#role = role;
    this.#servesPods = hooks.servesPods ?? (() => false);
    this.#pluginFiles = new PluginFiles(paths);
    this.#versions = new VersionCache(paths.binDir, hooks.warn ?? (() => {}));
    this.#folder = new ConfigFolder(paths.configDir);
    this.#file = new ConfigFile(join(paths.configDir, CONFIG_FILE));
  }

  /** Whether the plugin, as it is installed now, has answered a call. */
  get pluginHasRun(): boolean {
    return this.#pluginHasRun;
  }

  /** Whether `install` waits for nothing, so that only a change of the files can give it more to do. */
  get hasFinished(): boolean {
    return this.#pluginHasRun && (!this.#role.primary || this.#hasConfigured);
  }

  /**
   * Puts back what is missing or altered, and rejects if a runtime could not call the whole chain.
   * A first configuration makes the node ready, so it waits for `canAttach`.
   */
  async install(canAttach: () => boolean): Promise<void> {
    await this.#installPlugin();
    // One from an earlier install might sort before the other network's.
    if (!this.#role.primary) return rm(join(this.#paths.configDir, CONFIG_FILE), { force: true });
    await this.#installHelpers();
    this.#requirePrograms(this.#role.chained);
    if (this.#file.exists() || (canAttach() && !this.displacedConfig())) await this.#configure();
  }

  /** The configuration goes first. A helper stays unless it is our copy, and no other network is left to use it. */
  async uninstall(): Promise<void> {
    const { binDir, configDir, helpersDir } = this.#paths;
    await removeFile(join(configDir, CONFIG_FILE));
    await this.#pluginFiles.remove();
    if (this.configNames().length > 0) return;
    for (const name of HELPERS) {
      const path = join(binDir, name);
      if (!existsSync(path) || (await hash(path)) === (await hash(join(helpersDir, name))))
        await removeFile(path);
    }
  }

  isConfigured(): boolean {
    return this.hasFinished && (!this.#role.primary || this.#file.exists());
  }

  /** The configuration that the runtime uses instead of ours, because it sorts first. */
  foreignConfig(): string | undefined {
    return this.#role.primary ? this.#folder.foreign() : undefined;
  }

  /** The configuration of the network that has this node, if we hold ours back so as not to displace it. */
  displacedConfig(): string | undefined {
    const isOurs = this.#hasConfigured || this.#servesPods();
    return this.#role.primary && !isOurs ? this.#folder.displaced() : undefined;
  }

  /** The plugins that the runtime calls for a pod's first interface, as far as we can tell. */
  chain(): readonly PluginConfig[] {
    const plugins = this.#folder.chain();
    return plugins.length > 0 ? plugins : this.#role.chained;
  }

  /** Where a change can give `install` something to do. Others' files may be links, and so are named one by one. */
  paths(): string[] {
    const { binDir, configDir } = this.#paths;
    const helpers = HELPERS.map((name) => join(binDir, name));
    return [...this.#pluginFiles.folders(), ...helpers, ...withEntries(configDir)];
  }

  /** A runtime takes the first. */
  configNames(): string[] {
    return this.#folder.names();
  }

  async #installPlugin(): Promise<void> {
    const { binDir } = this.#paths;
    const changed = await this.#pluginFiles.ensure();
    if (this.#pluginHasRun && !changed && !whyUnusable(binDir, PLUGIN)) return;
    try {
      await askVersions(join(binDir, PLUGIN));
      this.#pluginHasRun = true;
    } catch (cause) {
      this.#pluginHasRun = false;
      const problem = whyUnusable(binDir, PLUGIN) ?? `does not run: ${messageOf(cause)}`;
      throw new Error(`the installed plugin ${problem}`, { cause });
    }
  }

  /** The node's own copy of a helper stays, unless no runtime could start it. */
  async #installHelpers(): Promise<void> {
    const { binDir, helpersDir } = this.#paths;
    for (const name of HELPERS) {
      const path = join(binDir, name);
      if (!existsSync(path) || whyUnusable(binDir, name)) await copyProgram(join(helpersDir, name), path);
    }
  }

  async #configure(): Promise<void> {
    const before = this.#file.read();
    if (!before) return;
    const list = mergeList(before.config, this.#role.chained);
    const others = [...list.plugins, ...this.#folder.dropIns()].filter(({ type }) => type !== PLUGIN);
    const offer = chooseVersions(await this.#versions.versionsOf(others.map(({ type }) => type)));
    // The offer is named twice so that its keys come first in a new file, and its values win.
    await this.#file.update(before, Object.assign({ ...offer }, list, offer));
    this.#hasConfigured = true;
    // Another's entry stays though its program is missing: without it, pods might start outside their mesh.
    this.#requirePrograms(others);
  }

  #requirePrograms(plugins: readonly PluginConfig[]): void {
    for (const { type } of plugins) {
      const problem = whyUnusable(this.#paths.binDir, type);
      if (problem) throw new Error(`the chained plugin ${type} ${problem}`);
    }
  }
}

/** From the variables that the chart sets. Throws an error that names a bad one. */
export function cniRoleOf(env: NodeJS.ProcessEnv): CniRole {
  const { AEROLINK_PRIMARY: primary = "true", AEROLINK_CHAINED_PLUGINS: plugins = "[]" } = env;
  if (primary !== "true" && primary !== "false")
    throw new Error(`AEROLINK_PRIMARY is ${JSON.stringify(primary)}, not true or false`);
  const problem = 'AEROLINK_CHAINED_PLUGINS must be a JSON list of CNI configurations, each with a "type"';
  let chained: unknown;
  try {
    chained = JSON.parse(plugins);
  } catch (cause) {
    throw new Error(problem, { cause });
  }
  if (!Array.isArray(chained) || !chained.every(isPluginConfig)) throw new Error(problem);
  return { primary: primary === "true", chained };
}
