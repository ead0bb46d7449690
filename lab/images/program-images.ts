/** The images that a node gets only when they are wanted: cluster DNS, and the pods of Kubernetes' own tests. */
import { basename } from "node:path";
import { dnsPrograms, e2ePrograms } from "../programs.ts";
import { contentKey } from "../support/cache.ts";
import { step } from "../support/progress.ts";
import { BASES_KEY, debianImage } from "./bases.ts";
import { build, cachedImage, type Image } from "./buildah.ts";

const DOCKERFILE = "lab/images/programs.Dockerfile";

export async function dnsImage(): Promise<Image> {
  return programImage("coredns", await dnsPrograms());
}

export type E2eTarget = "e2e" | "regression-issue-74839";

export async function e2eImage(target: E2eTarget): Promise<Image> {
  return programImage(target, await e2ePrograms());
}

function programImage(target: "coredns" | E2eTarget, context: string): Promise<Image> {
  const repository = `localhost/aerolink/${target}`;
  // The programs' folder is named by a hash of their sources.
  const tag = contentKey([DOCKERFILE], [BASES_KEY, basename(context)]);
  return cachedImage({ repository, tag }, tag, async (save) => {
    const args = { DEBIAN_IMAGE: await debianImage() };
    await step(`Building the ${target} image, on first use only`, async (progress) => {
      await build(`${repository}:${tag}`, { dockerfile: DOCKERFILE, context, target, args }, progress);
      await save();
    });
  });
}
