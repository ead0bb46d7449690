/** `--from` builds the chart and the image of an earlier commit, from that commit's own sources and Dockerfile. */
import { join } from "node:path";
import type { Image } from "../../images/buildah.ts";
import { imageOf } from "../../images/product.ts";
import { PROJECT_DIR } from "../../support/cache.ts";
import { run } from "../../support/run.ts";

export interface Release {
  readonly chart: string;
  readonly image: Image;
}

/** Its sources go into `folder`. */
export async function buildRelease(revision: string, folder: string): Promise<Release> {
  const git = (...args: string[]): Promise<string> => run(["git", ...args], { cwd: PROJECT_DIR });
  const commit = (
    await git("rev-parse", "--verify", "--short=12", "--end-of-options", `${revision}^{commit}`)
  ).trim();
  const archive = join(folder, "sources.tar");
  await git("archive", `--output=${archive}`, commit);
  await run(["tar", "--extract", `--file=${archive}`, `--directory=${folder}`]);
  return { chart: join(folder, "charts/aerolink"), image: await imageOf(folder, `commit-${commit}`) };
}
