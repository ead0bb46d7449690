/**
 * `Pins` are the link's public keys that a host trusts. It starts with the key given on the command line. When
 * a Server that holds a pinned key names others, those are saved in its place, so the host follows a rotation.
 */
import { readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { PublicKey, type PublicKeyText } from "../trust/keys.ts";

export class Pins {
  readonly #path: string;
  #keys: readonly PublicKeyText[];

  /** The file is named after the given key, so giving another starts afresh. */
  constructor(folder: string, given: PublicKey) {
    this.#path = join(folder, `link-${given.bytes.toString("hex", 0, 16)}.keys`);
    this.#keys = this.#read() ?? [given.text];
  }

  get keys(): readonly PublicKeyText[] {
    return this.#keys;
  }

  follow(keys: readonly PublicKeyText[]): void {
    if (keys.join() === this.#keys.join()) return;
    writeFileSync(`${this.#path}.new`, `${keys.join("\n")}\n`, { flush: true });
    renameSync(`${this.#path}.new`, this.#path);
    this.#keys = keys;
  }

  #read(): PublicKeyText[] | undefined {
    try {
      const lines = readFileSync(this.#path, "utf8").trim().split("\n");
      return lines.map((line) => PublicKey.parse(line).text);
    } catch (cause) {
      const { code, message } = cause as NodeJS.ErrnoException;
      if (code === "ENOENT") return undefined;
      throw new Error(`cannot use the link's keys in ${this.#path}: ${message}`, { cause });
    }
  }
}
