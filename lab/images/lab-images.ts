/** The images that every node gets: the sandbox image, and one with network tools. */
import { contentKey, withScratch } from "../support/cache.ts";
import { step } from "../support/progress.ts";
import { BASES_KEY, debianImage } from "./bases.ts";
import { build, cachedImage, type Image } from "./buildah.ts";

export const TOOLS_IMAGE = "localhost/aerolink/tools:lab";
export const PAUSE_IMAGE = "localhost/aerolink/pause:lab";

const DOCKERFILE = "lab/images/pods.Dockerfile";

export async function labImages(): Promise<Image[]> {
  return [await podImage("tools"), await podImage("pause")];
}

function podImage(target: "tools" | "pause"): Promise<Image> {
  const repository = `localhost/aerolink/${target}`;
  return cachedImage({ repository, tag: "lab" }, contentKey([DOCKERFILE], BASES_KEY), async (save) => {
    const args = { DEBIAN_IMAGE: await debianImage() };
    await step(`Building the ${target} image, on first use only`, async (progress) => {
      await withScratch((context) =>
        build(`${repository}:lab`, { dockerfile: DOCKERFILE, context, target, args }, progress),
      );
      await save();
    });
  });
}
