/** A key file holds one private key on disk, readable by its owner alone. */
import { randomUUID } from "node:crypto";
import { link, mkdir, readFile, rm, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { PrivateKey } from "./keys.ts";

/** Nothing if there is no such file. */
export async function readKey(path: string): Promise<PrivateKey | undefined> {
  try {
    return PrivateKey.fromPem(await readFile(path, "utf8"));
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    if (code === "ENOENT") return undefined;
    throw new Error(`cannot use the key in ${path}: ${message}`, { cause });
  }
}

/** The key in the file, which is made if it is missing. Callers that race get the same key. */
export async function ensureKey(path: string): Promise<PrivateKey> {
  const existing = await readKey(path);
  if (existing) return existing;
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  const draft = `${path}.${randomUUID()}`;
  try {
    await writeFile(draft, PrivateKey.generate().toPem(), { mode: 0o600, flush: true });
    // Unlike a rename, a link never replaces a key that is already in use.
    await link(draft, path);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EEXIST") throw error;
  } finally {
    await rm(draft, { force: true });
  }
  return ensureKey(path);
}
