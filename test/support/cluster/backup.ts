/** Runs the commands of docs/backup.md as they are written. */
import { execFile } from "node:child_process";
import { mkdtempSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { ROOT, read } from "../manual.ts";

export class BackupPage {
  /** Has the backup's files, and what the commands need of a checkout. */
  readonly folder = mkdtempSync(join(tmpdir(), "backup-"));
  readonly #env;

  /** `programs` is the folder that has kubectl and helm. */
  constructor(programs: string, kubeconfig: string) {
    this.#env = { HOME: this.folder, KUBECONFIG: kubeconfig, PATH: `${programs}:${process.env.PATH}` };
    for (const name of ["crds", "charts"]) symlinkSync(join(ROOT, name), join(this.folder, name));
  }

  /** Runs the first block under that heading, less the lines that match `except`. */
  async follow(heading: string, except?: RegExp): Promise<void> {
    const [, block] = new RegExp(`^#+ ${heading}\n.*?\`\`\`sh\n(.*?)\`\`\``, "ms").exec(
      read("docs/backup.md"),
    );
    const script = block.split("\n").filter((line) => !except?.test(line));
    await promisify(execFile)("bash", ["-eo", "pipefail", "-c", script.join("\n")], {
      cwd: this.folder,
      env: this.#env,
    });
  }

  remove(): void {
    rmSync(this.folder, { recursive: true });
  }
}
