/** Puts the CNI programs and configuration on the node. A runtime may read them at any moment. */
import { createHash } from "node:crypto";
import { createReadStream, existsSync, readdirSync, readFileSync } from "node:fs";
import { chmod, copyFile, mkdir } from "node:fs/promises";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { replaceFile, replaceText } from "./atomic-file.ts";

export interface InstallPaths {
  readonly binDir: string;
  readonly configDir: string;
  /** The executable that becomes the `aerolink` plugin. */
  readonly plugin: string;
  /** Holds the reference plugins that we rely on. */
  readonly helpersDir: string;
}

export const CONFIG_FILE = "10-aerolink.conflist";
const PLUGIN = "aerolink";
const HELPERS = ["loopback", "portmap"];
/** The endings that container runtimes load. */
const CONFIG_NAME = /\.(conf|conflist|json)$/;

const CONFIG = `${JSON.stringify(
  {
    // containerd 1.x reads only the first of these, and knows no version after it.
    cniVersion: "1.0.0",
    cniVersions: ["1.0.0", "1.1.0"],
    name: "aerolink",
    plugins: [
      { type: PLUGIN, keepNodeReady: true },
      { type: "portmap", capabilities: { portMappings: true } },
    ],
  },
  undefined,
  2,
)}\n`;

export class Installer {
  readonly #paths: InstallPaths;
  #pluginIsCurrent = false;

  constructor(paths: InstallPaths) {
    this.#paths = paths;
  }

  /** Puts back what is missing. The configuration makes the node ready, so it waits for `canAttach`. */
  async install(canAttach: () => boolean): Promise<void> {
    const { binDir, configDir, plugin, helpersDir } = this.#paths;
    for (const name of HELPERS) {
      if (!existsSync(join(binDir, name))) await this.#installProgram(join(helpersDir, name), name);
    }
    const target = join(binDir, PLUGIN);
    const current =
      existsSync(target) && (this.#pluginIsCurrent || (await hash(plugin)) === (await hash(target)));
    if (!current) await this.#installProgram(plugin, PLUGIN);
    this.#pluginIsCurrent = true;

    if (this.isConfigured() || !canAttach()) return;
    await mkdir(configDir, { recursive: true });
    await replaceText(join(configDir, CONFIG_FILE), CONFIG, 0o644);
  }

  isConfigured(): boolean {
    const path = join(this.#paths.configDir, CONFIG_FILE);
    return existsSync(path) && readFileSync(path, "utf8") === CONFIG;
  }

  /** The configuration that the runtime uses instead of ours, as it takes the first by name. */
  foreignConfig(): string | undefined {
    const { configDir } = this.#paths;
    const entries = existsSync(configDir) ? readdirSync(configDir, { withFileTypes: true }) : [];
    const names = entries.filter((entry) => !entry.isDirectory()).map(({ name }) => name);
    return names.filter((name) => CONFIG_NAME.test(name) && name < CONFIG_FILE).sort()[0];
  }

  async #installProgram(source: string, name: string): Promise<void> {
    await mkdir(this.#paths.binDir, { recursive: true });
    await replaceFile(join(this.#paths.binDir, name), async (draft) => {
      await copyFile(source, draft);
      await chmod(draft, 0o755);
    });
  }
}

async function hash(path: string): Promise<string> {
  const sha256 = createHash("sha256");
  await pipeline(createReadStream(path), sha256);
  return sha256.digest("hex");
}
