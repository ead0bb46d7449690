/** The Kubernetes releases that the lab can run, and the prebuilt programs of those that conda-forge has. */
import { existsSync, mkdirSync, renameSync } from "node:fs";
import { dirname, join } from "node:path";
import { CACHE_DIR, contentKey, withScratch } from "../support/cache.ts";
import { step } from "../support/progress.ts";
import { findProgram, run } from "../support/run.ts";

/** The oldest that docs/install.md promises. */
export const OLDEST_RELEASE = "1.33";
/** The one that `lab/programs/go.mod` pins, and that is built from source. */
export const NEWEST_RELEASE = "1.37";
export const RELEASES = [OLDEST_RELEASE, "1.34", NEWEST_RELEASE] as const;
export type Release = (typeof RELEASES)[number];

/** The oldest release gets Helm 3, so that the chart meets both major versions. */
const PREBUILT = {
  [OLDEST_RELEASE]: { kubernetes: "1.33.4", helm: "3.19.0" },
  "1.34": { kubernetes: "1.34.3", helm: "4.2.0" },
} as const;
type PrebuiltRelease = keyof typeof PREBUILT;

/** Prebuilt programs come in seconds, and a build from source takes minutes. */
export const DEFAULT_RELEASE: Release = findProgram("micromamba") ? "1.34" : NEWEST_RELEASE;

/** A folder with Kubernetes' programs, kubeadm among them, and Helm. */
export async function prebuiltPrograms(release: PrebuiltRelease): Promise<string> {
  const { kubernetes, helm } = PREBUILT[release];
  const packages = [
    ...["server", "node", "client"].map((part) => `kubernetes-${part}=${kubernetes}`),
    `kubernetes-helm=${helm}`,
  ];
  const folder = join(CACHE_DIR, "programs", contentKey([], packages));
  if (existsSync(folder)) return folder;
  if (!findProgram("micromamba")) {
    throw new Error(
      `Kubernetes ${release} comes from conda-forge, which needs micromamba on the PATH; ${NEWEST_RELEASE} is built from source`,
    );
  }
  await step(`Fetching Kubernetes ${kubernetes} and Helm ${helm}, on first use only`, ({ detail }) =>
    withScratch(async (scratch) => {
      const prefix = join(scratch, "environment");
      const source = [
        "--override-channels",
        "--channel=conda-forge",
        `--root-prefix=${join(scratch, "root")}`,
      ];
      await run(
        ["micromamba", "create", "--yes", "--no-deps", `--prefix=${prefix}`, ...source, ...packages],
        {
          onLine: detail,
        },
      );
      mkdirSync(dirname(folder), { recursive: true });
      renameSync(join(prefix, "bin"), folder);
    }),
  );
  return folder;
}
