/** What is slow to build is kept outside the checkout, under a hash of what it was built from. */
import { createHash } from "node:crypto";
import { mkdirSync, mkdtempDisposableSync, readdirSync, readFileSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";

export const PROJECT_DIR = dirname(dirname(import.meta.dirname));
export const CACHE_DIR = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "aerolink");

/** A short hash of the project's files and folders at `paths`, and of `settings`. */
export function contentKey(paths: readonly string[], settings: unknown = null): string {
  const hash = createHash("sha256").update(JSON.stringify([process.arch, settings]));
  for (const path of paths.flatMap(filesAt).sort()) {
    const content = readFileSync(join(PROJECT_DIR, path));
    hash.update(`${path}\0${content.length}\0`).update(content);
  }
  return hash.digest("hex").slice(0, 12);
}

/** Lends a folder on the cache's file system, from which a finished result can be renamed into place. */
export async function withScratch<T>(task: (folder: string) => Promise<T>): Promise<T> {
  mkdirSync(CACHE_DIR, { recursive: true });
  using folder = mkdtempDisposableSync(join(CACHE_DIR, "scratch-"));
  return await task(folder.path);
}

function filesAt(path: string): string[] {
  const full = join(PROJECT_DIR, path);
  if (!statSync(full).isDirectory()) return [path];
  return readdirSync(full).flatMap((name) => filesAt(join(path, name)));
}
