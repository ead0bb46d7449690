/** Brings the lab up, and takes it down. */
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import manifest from "../package.json" with { type: "json" };
import { settleAll } from "../process/attempts.ts";
import { Interrupted, uninterrupted } from "../process/interrupt.ts";
import { waitFor } from "../process/wait.ts";
import { joinWithKubeadm } from "./debian-node/join.ts";
import { debianSystem } from "./debian-node/system.ts";
import { installDns } from "./dns.ts";
import type { Image } from "./images/buildah.ts";
import { labImages } from "./images/lab-images.ts";
import { productImage } from "./images/product.ts";
import { dnsImage } from "./images/program-images.ts";
import { installAerolink, loadProductImage } from "./install.ts";
import { startControlPlane } from "./kubernetes/control-plane.ts";
import { startRuntimes } from "./kubernetes/image-stock.ts";
import { joinCluster } from "./kubernetes/node.ts";
import type { Release } from "./kubernetes/releases.ts";
import { Lab } from "./lab.ts";
import { removeCgroups } from "./machine/cgroups.ts";
import { isolateFiles } from "./machine/filesystem.ts";
import { connect, createSwitch } from "./machine/network.ts";
import { Sandbox } from "./machine/sandbox.ts";
import { DEBIAN_NODE_PACKAGES, ensurePrerequisites, requireRoot } from "./prerequisites.ts";
import { LAB_PROGRAMS, labPrograms } from "./programs.ts";
import { statePath, withLabLock } from "./state.ts";
import { PROJECT_DIR } from "./support/cache.ts";
import { step } from "./support/progress.ts";
import { lastLines } from "./support/run.ts";
import {
  allHosts,
  type ClusterPlan,
  DEFAULT_OPTIONS,
  type LabOptions,
  planTopology,
  unmetNeeds,
} from "./topology.ts";

const LOG_LINES_ON_FAILURE = 3;

/** What goes on the clusters. DNS runs in pods, so it comes only with Aerolink. */
interface Contents {
  readonly install: boolean;
  readonly dns?: boolean;
}

/** What a lab is made of. */
interface Parts {
  /** The folder that holds them. */
  readonly programs: string;
  /** All that the nodes get. */
  readonly images: readonly Image[];
  readonly product: Image | undefined;
}

/** Builds what is not in the cache. */
export async function buildLab({ install, dns }: Contents, release?: Release): Promise<Parts> {
  await ensurePrerequisites("lab");
  const programs = await labPrograms(LAB_PROGRAMS, release);
  const images = await labImages();
  const product = install ? await productImage() : undefined;
  if (product) images.push(product, ...(dns ? [await dnsImage()] : []));
  return { programs, images, product };
}

/** If it fails or is interrupted, nothing is left. */
export async function labUp(options: LabOptions, { install, dns = false }: Contents): Promise<Lab> {
  const lab = new Lab(planTopology(options));
  requireRoot();
  return withLabLock(async () => {
    if (Lab.find() && Sandbox.all().every((sandbox) => sandbox.alive)) {
      throw new Error(
        "A lab is already running; use it with `aeroctl lab env`, or end it with `aeroctl lab down`",
      );
    }
    if (existsSync(statePath())) await step("Removing what an earlier lab left behind", removeAll);

    const { programs, images, product } = await buildLab({ install, dns }, options.kubernetes);
    if (options.debianNode) {
      await ensurePrerequisites("lab", DEBIAN_NODE_PACKAGES);
      await debianSystem();
    }
    const archives = images.map((image) => image.archive);
    try {
      createStateFolder(programs);
      await startHosts(lab);
      await startKubernetes(lab, archives);
      await startDebianNode(lab, archives);
      lab.publish();
      if (product) await installAerolink(lab, product);
      if (product && dns) await installDns(lab);
      return lab;
    } catch (error) {
      await removeAll();
      throw error;
    }
  });
}

/** Returns whether there was anything to remove. */
export function labDown(): Promise<boolean> {
  requireRoot();
  return withLabLock(async () => {
    if (!existsSync(statePath())) return false;
    await step("Removing the lab", removeAll);
    return true;
  });
}

/**
 * Lends the running lab, with this checkout installed on it. If none runs, one is started for the task alone.
 * Either way it has the options in `needs`.
 */
export async function withLab<T>(
  task: (lab: Lab) => Promise<T>,
  needs: Partial<LabOptions> = {},
  { dns = false } = {},
): Promise<T> {
  const running = Lab.find();
  if (running) {
    const unmet = unmetNeeds(running.topology.options, needs);
    if (unmet.length > 0) {
      throw new Error(
        `This needs a lab with ${unmet.join(" ")}, unlike the one that is running; after \`aeroctl lab down\` it starts its own`,
      );
    }
    console.error("Using the lab that is running");
    await installAerolink(running, await loadProductImage(running));
    if (dns) await installDns(running);
    return task(running);
  }
  const lab = await labUp({ ...DEFAULT_OPTIONS, ...needs }, { install: true, dns });
  try {
    return await task(lab);
  } finally {
    await labDown();
  }
}

function createStateFolder(programs: string): void {
  mkdirSync(dirname(statePath()), { recursive: true });
  mkdirSync(statePath(), { mode: 0o700 });
  symlinkSync(programs, statePath("programs"));
  mkdirSync(statePath("bin"));
  for (const target of [
    join(programs, "kubectl"),
    join(programs, "helm"),
    ...Object.values(manifest.bin).map((launcher) => join(PROJECT_DIR, launcher)),
  ]) {
    symlinkSync(target, statePath("bin", basename(target)));
  }
}

function startHosts({ topology }: Lab): Promise<void> {
  const hosts = allHosts(topology);
  return step(`Creating ${hosts.map((host) => host.name).join(", ")}`, async () => {
    await createSwitch(topology);
    await settleAll(
      hosts.map(async (host) => {
        const sandbox = new Sandbox(host.name);
        await sandbox.create();
        await isolateFiles(sandbox, topology);
        await connect(sandbox, host, topology);
      }),
    );
  });
}

function startKubernetes(lab: Lab, archives: readonly string[]): Promise<void> {
  return step("Starting Kubernetes", async ({ note }) => {
    try {
      const runtimes = startRuntimes(lab.nodes, archives, lab.topology);
      await settleAll([
        runtimes,
        ...lab.topology.clusters.map((plan) => startCluster(lab, plan, runtimes, note)),
      ]);
    } catch (cause) {
      if (cause instanceof Interrupted) throw cause;
      // The logs are about to go with the rest of the lab.
      throw new Error(`${(cause as Error).message}\n\n${endsOfLogs()}`, { cause });
    }
  });
}

async function startCluster(
  lab: Lab,
  plan: ClusterPlan,
  runtimes: Promise<void>,
  note: (text: string) => void,
): Promise<void> {
  const cluster = lab.cluster(plan.name);
  const controlPlane = startControlPlane(plan, lab.topology).then((plane) => {
    note(`${plan.name}: etcd, API server, controller manager and scheduler`);
    return plane;
  });
  const nodes = plan.nodes.map(async (host) => {
    await runtimes;
    await joinCluster(host, lab.topology, await controlPlane);
  });
  await settleAll<unknown>([controlPlane, ...nodes]);

  const patience = { timeoutMs: 120_000, intervalMs: 1_000 };
  await waitFor("the nodes to register", () => cluster.kubectl(["get", "nodes", ...cluster.nodes]), patience);
  for (const name of cluster.nodes)
    note(`${name}: containerd, kubelet and kube-proxy, at ${lab.address(name)}`);
  // Pods are refused until the controller manager has made this.
  await waitFor("the default service account", () => cluster.get("serviceaccount", "default"), patience);
}

async function startDebianNode(lab: Lab, archives: readonly string[]): Promise<void> {
  const node = lab.debianNode;
  if (!node) return;
  await step(`Booting ${node.name} on Linux ${node.kernel}, under emulation`, () => node.start(archives));
  await step(`Joining ${node.name} with kubeadm`, () => joinWithKubeadm(lab, node));
}

function endsOfLogs(): string {
  const files = Sandbox.all().flatMap((host) =>
    readdirSync(host.path("logs")).map((file) => ({
      title: `${host.name} ${file}`,
      path: host.path("logs", file),
    })),
  );
  return files
    .map(({ title, path }) => `--- ${title}\n${lastLines(readFileSync(path, "utf8"), LOG_LINES_ON_FAILURE)}`)
    .join("\n");
}

/** The folder goes last: while it exists, a later command knows that there is something to remove. */
function removeAll(): Promise<void> {
  return uninterrupted(async () => {
    rmSync(statePath("lab.json"), { force: true });
    await settleAll(Sandbox.all().map((sandbox) => sandbox.destroy()));
    await removeCgroups();
    rmSync(statePath(), { recursive: true, force: true });
  });
}
