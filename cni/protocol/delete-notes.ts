import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { AttachmentId } from "../generated/messages.js";
import { digest } from "./names.ts";

/**
 * DeleteNotes records on disk the DELs that the agent did not take, for when it is back. A note is an empty file
 * whose name says it all, so it is never half written and needs no disk block.
 */
export class DeleteNotes {
  readonly #folder: string;

  constructor(stateDir: string) {
    this.#folder = join(stateDir, "deleted");
  }

  leave(id: AttachmentId): void {
    mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
    writeFileSync(this.#path(id), "", { mode: 0o600, flush: true });
  }

  has(id: AttachmentId): boolean {
    return existsSync(this.#path(id));
  }

  remove(id: AttachmentId): void {
    rmSync(this.#path(id), { force: true });
  }

  /** Those of `known` that have a note. Notes about anything else are discarded. */
  among(known: readonly AttachmentId[]): AttachmentId[] {
    const names = existsSync(this.#folder) ? readdirSync(this.#folder) : [];
    if (names.length === 0) return [];
    const byName = new Map(known.map((id) => [nameOf(id), id]));
    for (const name of names) if (!byName.has(name)) rmSync(join(this.#folder, name), { force: true });
    return names.flatMap((name) => byName.get(name) ?? []);
  }

  #path(id: AttachmentId): string {
    return join(this.#folder, nameOf(id));
  }
}

function nameOf({ container, ifname }: AttachmentId): string {
  return digest(container, ifname);
}
