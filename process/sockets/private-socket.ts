/** This file looks after the file of a listening Unix socket that only root may open. */
import { chmodSync, lstatSync } from "node:fs";

/** Restores the file's mode. Returns false if the socket is gone, so that its owner must listen again. */
export function keepPrivate(path: string): boolean {
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (!found?.isSocket()) return false;
  if ((found.mode & 0o777) !== 0o600) chmodSync(path, 0o600);
  return true;
}
