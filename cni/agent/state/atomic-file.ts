import { open, rename, rm, writeFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";

/**
 * Has `fill` make the file under another name, then renames it, so that a reader or a crash finds the
 * old contents or the new. The other name is fixed, so that killed writers leave one stray file at
 * most; callers must not write one path twice at once.
 */
export async function replaceFile(path: string, fill: (draft: string) => Promise<void>): Promise<void> {
  await renameIntoPlace(path, (draft) => fill(draft).then(() => flush(draft)));
  await flush(dirname(path));
}

/** As `replaceText`, but it does not wait for the disk. A loss of power may undo it, or leave the file empty. */
export function replaceTextInCache(path: string, text: string): Promise<void> {
  return renameIntoPlace(path, (draft) => writeFile(draft, text, { mode: 0o600 }));
}

export function replaceText(path: string, text: string, mode = 0o600): Promise<void> {
  return replaceFile(path, (draft) => writeFile(draft, text, { mode }));
}

/** With the draft that a killed writer may have left. */
export async function removeFile(path: string): Promise<void> {
  for (const file of [path, draftOf(path)]) await rm(file, { force: true });
}

async function renameIntoPlace(path: string, fill: (draft: string) => Promise<void>): Promise<void> {
  const draft = draftOf(path);
  try {
    await fill(draft);
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
}

function draftOf(path: string): string {
  return join(dirname(path), `.${basename(path)}.tmp`);
}

async function flush(path: string): Promise<void> {
  await using file = await open(path, "r");
  await file.sync();
}
