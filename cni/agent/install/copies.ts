import { createHash } from "node:crypto";
import { statSync } from "node:fs";
import { chmod, copyFile, mkdir, open, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { replaceFile } from "../state/atomic-file.ts";

const PROGRAM_MODE = 0o755;
const HASHED_AT_ONCE = 256 * 1024;

/**
 * Copies keeps programs on the node equal to the image's. It compares contents only when a file's metadata has
 * changed, so that it is cheap to call every second.
 */
export class Copies {
  readonly #sourceHashes = new Map<string, string>();
  /** The stamp that each target had when it was last found right. */
  readonly #verified = new Map<string, string | undefined>();

  /** The image is read-only, so each source is read once. */
  async hashOf(source: string): Promise<string> {
    const digest = this.#sourceHashes.get(source) ?? (await hash(source));
    this.#sourceHashes.set(source, digest);
    return digest;
  }

  /** Returns false if the target is known to be unchanged since the last call. */
  async ensure(source: string, target: string): Promise<boolean> {
    const stamp = stampOf(target);
    if (stamp && stamp === this.#verified.get(target)) return false;
    const found = statSync(target, { throwIfNoEntry: false });
    const usable = found?.isFile() && (found.mode & 0o122) === 0o100;
    if (!usable || (await hash(target)) !== (await this.hashOf(source))) {
      await copyProgram(source, target);
      this.#verified.set(target, stampOf(target));
    } else {
      this.#verified.set(target, stamp);
    }
    return true;
  }
}

export async function copyProgram(source: string, target: string): Promise<void> {
  await mkdir(dirname(target), { recursive: true });
  if (statSync(target, { throwIfNoEntry: false })?.isDirectory()) await rm(target, { recursive: true });
  await replaceFile(target, async (draft) => {
    await copyFile(source, draft);
    await chmod(draft, PROGRAM_MODE);
  });
}

/** Text that changes whenever the file is replaced, written to or given another mode. Unset if it is missing. */
export function stampOf(path: string): string | undefined {
  const found = statSync(path, { bigint: true, throwIfNoEntry: false });
  return found && `${found.ino} ${found.size} ${found.mode} ${found.ctimeNs}`;
}

/** Through one buffer. A stream makes a new one for each part, and malloc would keep tens of MiB of them resident. */
export async function hash(path: string): Promise<string> {
  await using file = await open(path);
  const [sha256, buffer] = [createHash("sha256"), Buffer.allocUnsafe(HASHED_AT_ONCE)];
  for (;;) {
    const { bytesRead } = await file.read(buffer);
    if (bytesRead === 0) return sha256.digest("hex");
    sha256.update(buffer.subarray(0, bytesRead));
  }
}
