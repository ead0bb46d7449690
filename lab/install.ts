/** Installs Aerolink's chart on the lab's clusters, or rolls a new image out to them. */
import { readdirSync } from "node:fs";
import { join } from "node:path";
import type { AeroClient, AeroLink, Node, Pod } from "../api/kinds.ts";
import { DEFAULT_LINK, LABELS } from "../api/names.ts";
import { type AnyCondition, isReady, readyCondition } from "../kube/resources/conditions.ts";
import { FAMILIES } from "../link/wire/ip/address.ts";
import { settleAll } from "../process/attempts.ts";
import { Interrupted } from "../process/interrupt.ts";
import { type WaitOptions, waitFor } from "../process/wait.ts";
import { EMULATION_PATIENCE } from "./debian-node/machine.ts";
import type { Image } from "./images/buildah.ts";
import { productImage } from "./images/product.ts";
import type { Cluster } from "./kubernetes/cluster.ts";
import { hasImage, importChanges } from "./kubernetes/node.ts";
import type { Lab } from "./lab.ts";
import { statePath } from "./state.ts";
import { PROJECT_DIR, withScratch } from "./support/cache.ts";
import { type Step, step } from "./support/progress.ts";
import { attempt, run } from "./support/run.ts";
import { PUBLIC_LABEL } from "./topology.ts";

export const RELEASE = "aerolink";
export const NAMESPACE = "aerolink-system";

export const IN_NAMESPACE = `--namespace=${NAMESPACE}`;
const ROLLOUT = { timeoutMs: 240_000, intervalMs: 1_000 } as const;
const LOG_LINES_ON_FAILURE = 15;

/** Builds the image if the sources have changed, and puts it on the nodes that lack it. */
export async function loadProductImage(lab: Lab): Promise<Image> {
  const image = await productImage();
  await spreadImage(lab, image, "Aerolink's image");
  return image;
}

/** Puts an image on the nodes that lack it. */
export async function spreadImage(lab: Lab, image: Image, title: string): Promise<void> {
  const present = await settleAll(lab.nodes.map((node) => hasImage(node, referenceOf(image))));
  const lacking = lab.nodes.filter((_, index) => !present[index]);
  if (lacking.length > 0) {
    await step(`Loading ${title}`, () =>
      settleAll(lacking.map((node) => importChanges(node, image.archive))),
    );
  }
  const { debianNode } = lab;
  if (debianNode && !(await debianNode.hasImage(referenceOf(image)))) {
    await step(`Loading ${title} on ${debianNode.name}`, () => debianNode.importImage(image.archive));
  }
}

export function referenceOf({ repository, tag }: Image): string {
  return `${repository}:${tag}`;
}

/** `values` are Helm's `KEY=VALUE`, and stay for later calls. Returns once the default link, its pods and every node are Ready. */
export async function installAerolink(lab: Lab, image: Image, values: readonly string[] = []): Promise<void> {
  const unusedFamilies = FAMILIES.filter((family) => !lab.topology.serviceFamilies.includes(family));
  const placement = JSON.stringify({ [PUBLIC_LABEL]: "true" });
  const confined = lab.topology.options.nat.length > 0 || lab.debianNode ? ["servers", "relays"] : [];
  const names = lab.clusters.map(({ name }) => name).join(", ");
  const install = (chart: string): Promise<unknown> =>
    settleAll(
      lab.clusters.map((cluster) =>
        deploy(cluster, chart, image, [
          `--set-string=defaultLink.spec.clusterName=${cluster.name}`,
          `--set-string=defaultLink.spec.protocol=${lab.topology.options.protocol}`,
          ...unusedFamilies.map((family) => `--set=defaultLink.ipv${family}.enabled=false`),
          ...confined.map((role) => `--set-json=defaultLink.spec.${role}.nodeSelector=${placement}`),
          ...(lab.debianNode ? [`--set-json=operator.nodeSelector=${placement}`] : []),
          ...values.map((value) => `--set=${value}`),
        ]),
      ),
    );
  await step(`Installing charts/aerolink on ${names} with Helm`, () => withPackagedChart(install));
  await awaitAerolink(lab, image);
}

/** Installs or upgrades the release. What `flags` do not set stays as it was. */
export async function deploy(
  cluster: Cluster,
  chart: string,
  image: Image,
  flags: readonly string[] = [],
): Promise<void> {
  await cluster.helm([
    ...["upgrade", "--install", RELEASE, chart],
    ...[IN_NAMESPACE, "--create-namespace", "--reset-then-reuse-values"],
    `--set-string=image.repository=${image.repository},image.tag=${image.tag}`,
    ...flags,
  ]);
}

/** However it was installed. */
export async function awaitAerolink(lab: Lab, image: Image): Promise<void> {
  for (const cluster of lab.clusters) {
    await step(`Waiting for the pod network of ${cluster.name}`, (progress) =>
      awaitRollout(cluster, image, lab.debianNode ? EMULATION_PATIENCE : ROLLOUT, progress),
    );
  }
}

/** The lab installs what a release would publish, so every test runs on that. */
function withPackagedChart<T>(task: (archive: string) => Promise<T>): Promise<T> {
  return withScratch(async (folder) => {
    const chart = join(PROJECT_DIR, "charts/aerolink");
    await run([statePath("programs", "helm"), "package", chart, `--destination=${folder}`]);
    const [archive = ""] = readdirSync(folder);
    return task(join(folder, archive));
  });
}

export async function awaitRollout(
  cluster: Cluster,
  image: Image,
  patience: WaitOptions,
  progress?: Step,
): Promise<void> {
  const told = new Set<string>();
  const check = async (): Promise<true> => {
    const { reached, pending } = await survey(cluster, referenceOf(image));
    for (const milestone of reached.filter((each) => !told.has(each))) {
      told.add(milestone);
      progress?.note(milestone);
    }
    if (pending.length === 0) return true;
    progress?.detail(pending[0] ?? "");
    throw new Error(["", ...pending].join("\n  - "));
  };
  try {
    await waitFor("Aerolink", check, patience);
  } catch (cause) {
    if (cause instanceof Interrupted) throw cause;
    throw new Error(`${(cause as Error).message}\n${await logsOfUnreadyPods(cluster)}`, { cause });
  }
}

/** What has come about so far, and what has not. */
async function survey(cluster: Cluster, image: string): Promise<{ reached: string[]; pending: string[] }> {
  const objects = await cluster.list("pods,nodes,aerolinks,aeroclients", IN_NAMESPACE);
  const ofKind = <T>(kind: string) =>
    objects.filter((object) => object.kind === kind) as (T & { kind: string })[];
  const reached: string[] = [];
  const pending: string[] = [];

  const link = ofKind<AeroLink>("AeroLink").find(({ metadata }) => metadata.name === DEFAULT_LINK);
  const prefixes = link?.status?.prefixes ?? [];
  if (prefixes.length > 0) reached.push(`AeroLink ${DEFAULT_LINK} delegates from ${prefixes.join(" and ")}`);

  for (const pod of ofKind<Pod>("Pod").filter(({ status }) => status?.phase !== "Succeeded")) {
    const component = pod.metadata.labels?.[LABELS.component] ?? pod.metadata.name;
    // A WireGuard pod stays while its one program is the same.
    const outdated =
      component !== "wireguard" &&
      pod.metadata.labels?.[LABELS.name] === RELEASE &&
      pod.spec?.containers[0]?.image !== image;
    if (outdated || pod.metadata.deletionTimestamp)
      pending.push(`pod ${pod.metadata.name} is yet to be replaced`);
    else if (isReady(pod)) reached.push(`${component} is ready on ${pod.spec?.nodeName}`);
    else pending.push(`pod ${pod.metadata.name} is not ready`);
  }

  const clients = ofKind<AeroClient>("AeroClient").filter(({ spec }) => spec.link === DEFAULT_LINK);
  if (clients.length === 0) pending.push("no node has joined the link");
  // Between an old agent and its successor there is no pod to wait for, and the AeroClient still says Ready.
  const agents = ofKind<Pod>("Pod").filter(({ metadata }) => metadata.labels?.[LABELS.component] === "agent");
  if (agents.length < clients.length) pending.push("a node has no agent");
  for (const object of [...(link ? [link] : []), ...clients, ...ofKind<Node>("Node")]) {
    const title = `${object.kind} ${object.metadata.name}`;
    if (!isReady(object))
      pending.push(`${title}: ${readyCondition<AnyCondition>(object)?.message ?? "no status yet"}`);
    else if (object.kind !== "AeroClient") reached.push(`${title} is Ready`);
  }
  if (!link) pending.push(`the operator has not made AeroLink ${DEFAULT_LINK}`);
  return { reached, pending };
}

async function logsOfUnreadyPods(cluster: Cluster): Promise<string> {
  const pods = (await cluster.list<Pod>("pods", IN_NAMESPACE)).filter((pod) => !isReady(pod));
  const sections = pods.map(async ({ metadata: { name } }) => {
    const command = cluster.kubectlCommand(["logs", IN_NAMESPACE, name, `--tail=${LOG_LINES_ON_FAILURE}`]);
    const { stdout, stderr } = await attempt(command);
    return `\n--- ${name}\n${(stdout || stderr).trimEnd()}`;
  });
  return (await settleAll(sections)).join("");
}
