import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { NETWORK_NAME, PLUGIN, type PluginConfig, parseObject, pluginsOf } from "./conflist.ts";

export const CONFIG_FILE = "10-aerolink.conflist";
/** The endings that container runtimes load. */
const CONFIG_NAME = /\.(conf|conflist|json)$/;
/** Files that come with container runtimes' packages. They serve one machine, and are meant to be overridden. */
const RUNTIME_DEFAULT = /containerd|crio|loopback|nerdctl|podman/;

/**
 * A ConfigFolder reads the node's CNI configuration folder, which we share with other networks and with the
 * container runtime.
 */
export class ConfigFolder {
  readonly #path: string;

  constructor(path: string) {
    this.#path = path;
  }

  /** A runtime takes the first. */
  names(): string[] {
    return configsIn(this.#path);
  }

  /** The configuration that sorts before ours, unless it leads to our plugin all the same. */
  foreign(): string | undefined {
    const first = this.#earlier();
    return first && !this.#pluginsIn(first).some(leadsToUs) ? first : undefined;
  }

  /** The configuration of another pod network, which would lose its new pods to us if our file were there. */
  displaced(): string | undefined {
    // Multus passes pods on to the first configuration after its own.
    const [first] = this.names().filter(
      (name) => !RUNTIME_DEFAULT.test(name) && !this.#pluginsIn(name).some(isMultus),
    );
    if (first === undefined || first <= CONFIG_FILE) return undefined;
    const plugins = this.#pluginsIn(first);
    return plugins.length > 0 && !plugins.some(leadsToUs) ? first : undefined;
  }

  /** The plugins that the runtime calls for a pod's first interface, as far as we can tell. */
  chain(): PluginConfig[] {
    const first = this.#earlier();
    const plugins = first ? this.#pluginsIn(first) : [];
    return plugins.some(({ type }) => type === PLUGIN)
      ? plugins
      : [...this.#pluginsIn(CONFIG_FILE), ...this.dropIns()];
  }

  /** Since CNI 1.1, a runtime appends the `.conf` files in a folder that has the network's name. */
  dropIns(): PluginConfig[] {
    return configsIn(join(this.#path, NETWORK_NAME))
      .filter((name) => name.endsWith(".conf"))
      .flatMap((name) => this.#pluginsIn(join(NETWORK_NAME, name)));
  }

  #earlier(): string | undefined {
    return this.names().find((name) => name < CONFIG_FILE);
  }

  /** None if the file is not a CNI configuration. */
  #pluginsIn(name: string): PluginConfig[] {
    try {
      return pluginsOf(parseObject(readFileSync(join(this.#path, name), "utf8")));
    } catch {
      return [];
    }
  }
}

function configsIn(folder: string): string[] {
  const entries = existsSync(`${folder}/`) ? readdirSync(folder, { withFileTypes: true }) : [];
  const names = entries.filter((entry) => !entry.isDirectory()).map(({ name }) => name);
  return names.filter((name) => CONFIG_NAME.test(name)).sort();
}

function isMultus({ type }: PluginConfig): boolean {
  return type.startsWith("multus");
}

/** Multus puts its own configuration first, and names in it the one that it passes the first interface on to. */
function leadsToUs(plugin: PluginConfig): boolean {
  return plugin.type === PLUGIN || (isMultus(plugin) && JSON.stringify(plugin).includes(PLUGIN));
}
