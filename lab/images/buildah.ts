/** Builds Dockerfiles with no daemon and no registry, in a store of the lab's own. */
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, statSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { isOnOverlay } from "../machine/filesystem.ts";
import { CACHE_DIR, PROJECT_DIR, withScratch } from "../support/cache.ts";
import type { Step } from "../support/progress.ts";
import { attempt, type Command, lastLines, run } from "../support/run.ts";

export interface Image {
  readonly repository: string;
  readonly tag: string;
  /** A Docker or OCI image archive. */
  readonly archive: string;
}

export interface Build {
  /** Absolute, or relative to the project. */
  readonly dockerfile: string;
  readonly context: string;
  readonly target?: string;
  readonly args?: Readonly<Record<string, string>>;
  /** What `RUN` sees of the machine, as `FROM:TO[:ro]`. */
  readonly volumes?: readonly string[];
}

const STORE = join(CACHE_DIR, "image-store");
const ARCHIVES = join(CACHE_DIR, "images");
const ARCHIVES_KEPT = 3;
/** A newer archive may be about to be loaded, from another checkout. */
const ARCHIVE_GRACE_MS = 30 * 60_000;
const ERROR_LINES = 40;

/** Whatever the command mounts or starts goes when it does, however it ends. */
export function contained(command: Command): Command {
  return ["unshare", "--mount", "--pid", "--mount-proc", "--kill-child", "--", ...command];
}

export async function isInStore(name: string): Promise<boolean> {
  return (await attempt(buildah("inspect", "--type=image", name))).code === 0;
}

export function build(name: string, spec: Build, { detail }: Step): Promise<void> {
  return withScratch(async (scratch) => {
    const command = buildah(
      ...["build", "--layers", "--pull-never", "--isolation=chroot", "--network=host", "--force-rm"],
      ...["--tag", name, "--file", resolve(PROJECT_DIR, spec.dockerfile)],
      ...(spec.target ? ["--target", spec.target] : []),
      ...Object.entries(spec.args ?? {}).map(([key, value]) => `--build-arg=${key}=${value}`),
      ...(spec.volumes ?? []).map((volume) => `--volume=${volume}`),
      spec.context,
    );
    const { code, stderr } = await attempt(command, { env: { TMPDIR: scratch }, onLine: detail });
    if (code !== 0) throw new Error(`Cannot build ${spec.dockerfile}:\n${lastLines(stderr, ERROR_LINES)}`);
  });
}

/** The archive of an image, made by `make` unless there is one for this `key` already. */
export async function cachedImage(
  { repository, tag }: Omit<Image, "archive">,
  key: string,
  make: (save: (format?: "docker" | "oci") => Promise<void>) => Promise<void>,
): Promise<Image> {
  const folder = join(ARCHIVES, basename(repository));
  const archive = join(folder, `${key}.tar`);
  const name = `${repository}:${tag}`;
  const save = (format = "docker"): Promise<void> =>
    withScratch(async (scratch) => {
      const draft = join(scratch, "image.tar");
      await run(
        buildah("push", "--quiet", "--disable-compression", name, `${format}-archive:${draft}:${name}`),
        {
          env: { TMPDIR: scratch },
        },
      );
      mkdirSync(folder, { recursive: true });
      renameSync(draft, archive);
      removeOldArchives(folder);
    });
  if (!existsSync(archive)) await make(save);
  return { repository, tag, archive };
}

function removeOldArchives(folder: string): void {
  const newestFirst = readdirSync(folder)
    .map((file) => join(folder, file))
    .sort((a, b) => statSync(b).mtimeMs - statSync(a).mtimeMs);
  for (const path of newestFirst.slice(ARCHIVES_KEPT)) {
    if (Date.now() - statSync(path).mtimeMs > ARCHIVE_GRACE_MS) rmSync(path);
  }
}

function buildah(...args: string[]): Command {
  mkdirSync(STORE, { recursive: true });
  const driver = isOnOverlay(STORE) ? "vfs" : "overlay";
  return contained([
    "buildah",
    `--root=${STORE}/root`,
    `--runroot=${STORE}/run`,
    `--storage-driver=${driver}`,
    ...args,
  ]);
}
