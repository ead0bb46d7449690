/** Kubernetes' end-to-end test binary: what it lists, and the images that it asks for. */
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "yaml";
import { settleAll } from "../../process/attempts.ts";
import { PAUSE_IMAGE } from "../images/lab-images.ts";
import { type E2eTarget, e2eImage } from "../images/program-images.ts";
import { referenceOf, spreadImage } from "../install.ts";
import { tagImage } from "../kubernetes/node.ts";
import type { Lab } from "../lab.ts";
import { e2ePrograms } from "../programs.ts";
import { run } from "../support/run.ts";

const REGISTRY = "localhost/aerolink/upstream";

/** The tests' images that each image of ours stands in for. They run `nginx` only to have a pod that is ready. */
const STAND_INS: readonly [target: E2eTarget, names: readonly string[]][] = [
  ["e2e", ["agnhost", "busybox", "glibc-dns-testing", "nginx"]],
  ["regression-issue-74839", ["regression-issue-74839"]],
];

/** The full name of every test, from a dry run. */
export async function listTests(): Promise<string[]> {
  const listing = await run([join(await e2ePrograms(), "e2e.test"), "--list-tests"]);
  return [...listing.matchAll(/^\s+\S+\.go:\d+: (.*)$/gm)].map(([, name = ""]) => name);
}

/** Puts the images on the nodes. Returns the environment that leads the tests to them, by a file in `folder`. */
export async function provideImages(lab: Lab, folder: string): Promise<NodeJS.ProcessEnv> {
  const env = { KUBE_TEST_REPO_LIST: join(folder, "registries.yaml") };
  writeFileSync(env.KUBE_TEST_REPO_LIST, stringify({ promoterE2eRegistry: REGISTRY, gcRegistry: REGISTRY }));
  const listing = await run([join(await e2ePrograms(), "e2e.test"), "--list-images"], { env });
  const referencesOf = (name: string): string[] => {
    const found = listing.split("\n").filter((line) => line.startsWith(`${REGISTRY}/${name}:`));
    if (found.length === 0) throw new Error(`Kubernetes' tests list no image named ${name}`);
    return found;
  };

  for (const [target, names] of STAND_INS) {
    const image = await e2eImage(target);
    await spreadImage(lab, image, `the tests' image ${target}`);
    await settleAll(lab.nodes.map((node) => tagImage(node, referenceOf(image), names.flatMap(referencesOf))));
  }
  await settleAll(lab.nodes.map((node) => tagImage(node, PAUSE_IMAGE, referencesOf("pause"))));
  return env;
}
