/** `helm upgrade` and `helm rollback`. Pods are replaced one at a time, so versions are mixed meanwhile. */
import { join } from "node:path";
import type { Image } from "../../images/buildah.ts";
import { NAMESPACE, RELEASE, referenceOf } from "../../install.ts";
import type { Cluster } from "../../kubernetes/cluster.ts";
import { tagImage } from "../../kubernetes/node.ts";
import { PROJECT_DIR } from "../../support/cache.ts";
import { together } from "../../support/wait.ts";
import type { Stage } from "../stage.ts";
import type { Fault } from "./fault.ts";

export const CHART = join(PROJECT_DIR, "charts/aerolink");

export async function deploy(
  cluster: Cluster,
  chart: string,
  image: Image,
  values: readonly string[] = [],
): Promise<void> {
  await cluster.helm([
    ...[
      "upgrade",
      "--install",
      RELEASE,
      chart,
      `--namespace=${NAMESPACE}`,
      "--create-namespace",
      "--reset-then-reuse-values",
    ],
    `--set-string=image.repository=${image.repository},image.tag=${image.tag}`,
    ...values.map((value) => `--set=${value}`),
  ]);
}

export function upgradeTo(image: Image, name = "upgrade"): Fault {
  return {
    name,
    mayLose: ["relayed"],
    async inflict({ stage }) {
      await deploy(stage.cluster, CHART, image);
      stage.image = image;
      return [];
    },
  };
}

export function rollbackTo(image: Image, name = "rollback"): Fault {
  return {
    name,
    mayLose: ["relayed"],
    async inflict({ stage }) {
      await stage.cluster.helm(["rollback", RELEASE, `--namespace=${NAMESPACE}`]);
      stage.image = image;
      return [];
    },
  };
}

async function renamed({ cluster, lab, image }: Stage): Promise<Image> {
  const next = { ...image, tag: `${image.tag}-next` };
  await together(
    cluster.nodes.map((node) => tagImage(lab.host(node), referenceOf(image), [referenceOf(next)])),
  );
  return next;
}

export const UPGRADE_AND_ROLLBACK: Fault = {
  name: "upgrade-and-rollback",
  mayLose: ["relayed"],
  async inflict(occasion) {
    const { stage } = occasion;
    const { image } = stage;
    await upgradeTo(await renamed(stage)).inflict(occasion);
    await stage.settle();
    await rollbackTo(image).inflict(occasion);
    return ["to the same code under another tag"];
  },
};
