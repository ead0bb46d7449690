/**
 * A `KeyFolder` stores private keys on disk, several at once while they rotate. Each file is named after the
 * public key, and is readable by its owner alone.
 */
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { PrivateKey, PublicKey, type PublicKeyText } from "./keys.ts";

export class KeyFolder {
  readonly #path: string;
  readonly #loaded = new Map<PublicKeyText, PrivateKey>();

  constructor(path: string) {
    this.#path = path;
  }

  /** Nothing if the key is not here, or its file is damaged. */
  get(text: PublicKeyText | undefined): PrivateKey | undefined {
    const wanted = PublicKey.tryParse(text);
    if (!wanted) return undefined;
    const key = this.#loaded.get(wanted.text) ?? this.#read(wanted);
    if (key) this.#loaded.set(wanted.text, key);
    return key;
  }

  /** The key is on disk before anyone can hear of it. */
  create(): PrivateKey {
    const key = PrivateKey.generate();
    this.#write(key);
    this.#loaded.set(key.publicKey.text, key);
    return key;
  }

  /** Deletes every other key, and writes again any of these whose file has been deleted or damaged. */
  keepOnly(keys: readonly PrivateKey[]): void {
    const kept = keys.map(({ publicKey }) => fileName(publicKey));
    for (const [text, key] of this.#loaded) if (!keys.includes(key)) this.#loaded.delete(text);
    for (const name of unlessMissing(() => readdirSync(this.#path)) ?? [])
      if (!kept.includes(name)) rmSync(join(this.#path, name), { force: true });
    for (const key of keys) if (this.#contents(key.publicKey) !== key.toPem()) this.#write(key);
  }

  #write(key: PrivateKey): void {
    const file = join(this.#path, fileName(key.publicKey));
    mkdirSync(this.#path, { recursive: true, mode: 0o700 });
    // Only a new file is given the mode.
    rmSync(file, { force: true });
    try {
      writeFileSync(file, key.toPem(), { mode: 0o600, flush: true });
    } catch (error) {
      rmSync(file, { force: true });
      throw error;
    }
  }

  #contents(key: PublicKey): string | undefined {
    return unlessMissing(() => readFileSync(join(this.#path, fileName(key)), "utf8"));
  }

  #read(wanted: PublicKey): PrivateKey | undefined {
    const pem = this.#contents(wanted);
    const key = pem === undefined ? undefined : PrivateKey.tryFromPem(pem);
    return key?.publicKey.text === wanted.text ? key : undefined;
  }
}

function fileName({ bytes }: PublicKey): string {
  return `${bytes.toString("hex")}.pem`;
}

function unlessMissing<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
    throw error;
  }
}
