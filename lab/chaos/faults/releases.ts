/**
 * `helm upgrade` and `helm rollback`. Pods are replaced one at a time, so versions are mixed meanwhile. Any
 * flow is relayed while its agent is replaced, perhaps by a Server that is replaced too, so any may lose.
 */
import { join } from "node:path";
import { settleAll } from "../../../process/attempts.ts";
import type { Image } from "../../images/buildah.ts";
import { deploy, IN_NAMESPACE, RELEASE, referenceOf } from "../../install.ts";
import { tagImage } from "../../kubernetes/node.ts";
import { PROJECT_DIR } from "../../support/cache.ts";
import { FLOW_KINDS } from "../testbed/flows.ts";
import type { Testbed } from "../testbed/testbed.ts";
import type { Fault } from "./fault.ts";

export const CHART = join(PROJECT_DIR, "charts/aerolink");

async function upgrade(testbed: Testbed, image: Image): Promise<string[]> {
  await deploy(testbed.cluster, CHART, image);
  testbed.image = image;
  return [];
}

async function rollBack(testbed: Testbed, image: Image): Promise<string[]> {
  await testbed.cluster.helm(["rollback", RELEASE, IN_NAMESPACE]);
  testbed.image = image;
  return [];
}

/** In this order. An earlier release may not read today's maps, and then has to find its paths anew. */
export function acrossReleases(earlier: Image, current: Image): Fault[] {
  return [
    { name: "upgrade-from-earlier", mayLose: FLOW_KINDS, inject: ({ testbed }) => upgrade(testbed, current) },
    { name: "rollback-to-earlier", mayLose: FLOW_KINDS, inject: ({ testbed }) => rollBack(testbed, earlier) },
    { name: "upgrade-again", mayLose: FLOW_KINDS, inject: ({ testbed }) => upgrade(testbed, current) },
  ];
}

async function renamed({ cluster, lab, image }: Testbed): Promise<Image> {
  const next = { ...image, tag: `${image.tag}-next` };
  await settleAll(
    cluster.nodes.map((node) => tagImage(lab.host(node), referenceOf(image), [referenceOf(next)])),
  );
  return next;
}

export const UPGRADE_AND_ROLLBACK: Fault = {
  name: "upgrade-and-rollback",
  mayLose: FLOW_KINDS,
  async inject({ testbed }) {
    const { image } = testbed;
    await upgrade(testbed, await renamed(testbed));
    await testbed.settle();
    await rollBack(testbed, image);
    return ["to the same code under another tag"];
  },
};
