/**
 * These functions find out which CNI versions the node's plugins support, and which of those the configuration list
 * may offer.
 */
import { accessSync, constants, lstatSync, statSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "../../../process/errors.ts";
import { SUPPORTED_VERSIONS } from "../../plugin/config.ts";
import { run } from "../process/run.ts";
import { stampOf } from "./copies.ts";

export interface Offer {
  readonly cniVersion: string;
  readonly cniVersions: readonly string[];
}

/** containerd 1.x reads only `cniVersion`, and knows no later version than this. */
const WIDELY_KNOWN = "1.0.0";
const ASK_AGAIN_MS = 60_000;

/**
 * A runtime picks the latest version that a list offers and it knows, without asking the plugins.
 * `chain` has each plugin's versions. Throws if they have none in common.
 */
export function chooseVersions(chain: ReadonlyMap<string, readonly string[]>): Offer {
  let common = SUPPORTED_VERSIONS;
  for (const [type, versions] of chain) {
    const left = common.filter((version) => versions.includes(version));
    if (left.length === 0) {
      throw new Error(
        `the plugin ${type} supports CNI ${versions.join(", ")}, and the rest of the chain needs one of ${common.join(", ")}: upgrade it in the node's CNI binary folder`,
      );
    }
    common = left;
  }
  const cniVersion = common.findLast((version) => version <= WIDELY_KNOWN) ?? (common[0] as string);
  return { cniVersion, cniVersions: common.slice(common.indexOf(cniVersion)) };
}

/** Runs a plugin's VERSION operation. Rejects unless it gives a valid answer. */
export async function askVersions(path: string): Promise<string[]> {
  // Old plugins insist on the other variables even for VERSION, so libcni sets them too.
  const unused = { CNI_NETNS: "dummy", CNI_IFNAME: "dummy", CNI_PATH: "dummy" };
  const env = { PATH: process.env.PATH, CNI_COMMAND: "VERSION", ...unused };
  const output = await run(path, [], JSON.stringify({ cniVersion: WIDELY_KNOWN }), env);
  const versions: unknown = JSON.parse(output)?.supportedVersions;
  if (Array.isArray(versions) && versions.length > 0) return versions.map(String);
  throw new Error("its answer to VERSION lists no supportedVersions");
}

/** Why a runtime could not start the plugin of that type, if the file alone shows it. */
export function whyUnusable(binDir: string, type: string): string | undefined {
  const path = join(binDir, type);
  const missing = "is not in the node's CNI binary folder";
  if (/[/\0]/.test(type) || !lstatSync(path, { throwIfNoEntry: false })) return missing;
  const found = statSync(path, { throwIfNoEntry: false });
  // A symbolic link may lead to a folder of the node that the agent cannot see, as on k3s and NixOS.
  if (!found) return undefined;
  if (!found.isFile()) return missing;
  if (found.size === 0) return "is an empty file";
  try {
    accessSync(path, constants.X_OK);
    return undefined;
  } catch {
    return "is not executable, or the node's CNI binary folder is mounted noexec";
  }
}

interface Answer {
  readonly stamp: string | undefined;
  readonly versions: readonly string[];
  readonly expires: number;
}

/** A VersionCache asks each of the other plugins in the chain once for each version of its file. */
export class VersionCache {
  readonly #binDir: string;
  readonly #onSilent: (message: string) => void;
  #answers = new Map<string, Answer>();

  constructor(binDir: string, onSilent: (message: string) => void) {
    this.#binDir = binDir;
    this.#onSilent = onSilent;
  }

  /** Forgets all other types. */
  async versionsOf(types: Iterable<string>): Promise<Map<string, readonly string[]>> {
    const answers = new Map<string, Answer>();
    for (const type of new Set(types)) answers.set(type, await this.#answerOf(type));
    this.#answers = answers;
    return new Map(answers.entries().map(([type, { versions }]) => [type, versions]));
  }

  async #answerOf(type: string): Promise<Answer> {
    const assumed = SUPPORTED_VERSIONS.filter((version) => version <= WIDELY_KNOWN);
    if (whyUnusable(this.#binDir, type)) return { stamp: undefined, versions: assumed, expires: 0 };
    const path = join(this.#binDir, type);
    const [known, stamp] = [this.#answers.get(type), stampOf(path)];
    if (known && known.stamp === stamp && performance.now() < known.expires) return known;
    try {
      return { stamp, versions: await askVersions(path), expires: Infinity };
    } catch (error) {
      // It may need an interpreter or a library that the node has and the agent's container lacks.
      if (known?.stamp !== stamp)
        this.#onSilent(`assuming that the plugin ${type} supports CNI ${WIDELY_KNOWN}: ${messageOf(error)}`);
      return { stamp, versions: assumed, expires: performance.now() + ASK_AGAIN_MS };
    }
  }
}
