/** Kubernetes and the other Go programs, fetched or built from pinned sources the first time that each is needed. */
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync } from "node:fs";
import { basename, join } from "node:path";
import { DEFAULT_RELEASE, NEWEST_RELEASE, prebuiltPrograms, type Release } from "./kubernetes/releases.ts";
import { CACHE_DIR, contentKey, PROJECT_DIR, withScratch } from "./support/cache.ts";
import { step } from "./support/progress.ts";
import { attempt, findProgram, run } from "./support/run.ts";

/** A folder with a `go.mod` that pins each package. A name that ends in `.test` means the package's tests. */
interface GoModule<Name extends string> {
  readonly folder: string;
  readonly packages: Readonly<Record<Name, string>>;
  readonly flags: () => readonly string[];
  /** A script there that writes, in the folder that it is given, the `go.mod` to build with. */
  readonly patch?: string;
}

// Debug information would be stripped anyway, and takes a good part of the time to make.
const COMMON_FLAGS = ["-trimpath", "-buildvcs=false", "-gcflags=all=-dwarf=false"];
// The last two trade memory for the time that the compiler spends on collecting garbage.
const GO_ENVIRONMENT = { CGO_ENABLED: "0", GOWORK: "off", GOGC: "400", GOMEMLIMIT: "2GiB" };

const LAB_MODULE = {
  folder: "lab/programs",
  packages: {
    containerd: "github.com/containerd/containerd/v2/cmd/containerd",
    "containerd-shim-runc-v2": "github.com/containerd/containerd/v2/cmd/containerd-shim-runc-v2",
    ctr: "github.com/containerd/containerd/v2/cmd/ctr",
    etcd: "go.etcd.io/etcd/server/v3",
    helm: "helm.sh/helm/v4/cmd/helm",
    "kube-apiserver": "k8s.io/kubernetes/cmd/kube-apiserver",
    "kube-controller-manager": "k8s.io/kubernetes/cmd/kube-controller-manager",
    "kube-proxy": "k8s.io/kubernetes/cmd/kube-proxy",
    "kube-scheduler": "k8s.io/kubernetes/cmd/kube-scheduler",
    kubectl: "k8s.io/kubernetes/cmd/kubectl",
    kubelet: "k8s.io/kubernetes/cmd/kubelet",
  },
  flags: () => ["-tags=no_btrfs,no_devmapper,no_zfs", `-ldflags=-s -w ${kubernetesVersionFlags()}`],
} as const;

// With the same flags, these two reuse what was compiled for the cluster.
const E2E_MODULE = {
  folder: "lab/programs/e2e",
  packages: {
    agnhost: "k8s.io/kubernetes/test/images/agnhost",
    "e2e.test": "k8s.io/kubernetes/test/e2e",
    ginkgo: "github.com/onsi/ginkgo/v2/ginkgo",
    "regression-issue-74839": "k8s.io/kubernetes/test/images/regression-issue-74839",
  },
  flags: LAB_MODULE.flags,
} as const;

const DNS_MODULE = {
  folder: "lab/programs/coredns",
  packages: { coredns: "aerolink.dev/lab/programs/coredns" },
  flags: LAB_MODULE.flags,
} as const;

const CNI_MODULE = {
  folder: "lab/programs/cni",
  packages: {
    bandwidth: "github.com/containernetworking/plugins/plugins/meta/bandwidth",
    "host-local": "github.com/containernetworking/plugins/plugins/ipam/host-local",
    ptp: "github.com/containernetworking/plugins/plugins/main/ptp",
  },
  flags: () => ["-ldflags=-s -w"],
} as const;

const IMAGE_MODULE = {
  folder: "image/programs",
  packages: {
    gobgpd: "github.com/osrg/gobgp/v4/cmd/gobgpd",
    loopback: "github.com/containernetworking/plugins/plugins/main/loopback",
    portmap: "github.com/containernetworking/plugins/plugins/meta/portmap",
    "wireguard-go": "golang.zx2c4.com/wireguard",
  },
  flags: () => ["-ldflags=-s -w"],
  patch: "patch.sh",
} as const;

export type LabProgram = keyof typeof LAB_MODULE.packages;
export type ImageProgram = keyof typeof IMAGE_MODULE.packages;

/** What it takes to run a cluster. */
export const LAB_PROGRAMS = Object.keys(LAB_MODULE.packages) as LabProgram[];

/** A folder that holds at least the named programs. What the release has no prebuilt form of is built. */
export async function labPrograms(
  names: readonly LabProgram[],
  release: Release = DEFAULT_RELEASE,
): Promise<string> {
  if (release === NEWEST_RELEASE) return ensureBuilt(LAB_MODULE, names);
  const prebuilt = await prebuiltPrograms(release);
  const others = names.filter((name) => !existsSync(join(prebuilt, name)));
  const built = await ensureBuilt(LAB_MODULE, others);
  const folder = `${built}-${basename(prebuilt)}`;
  mkdirSync(folder, { recursive: true });
  const programs = [
    ...readdirSync(prebuilt).map((name) => join(prebuilt, name)),
    ...others.map((name) => join(built, name)),
  ];
  const missing = programs.filter((path) => !existsSync(join(folder, basename(path))));
  // Another process may be making the same links.
  if (missing.length > 0)
    await run(["ln", "--symbolic", "--force", `--target-directory=${folder}`, ...missing]);
  return folder;
}

/** The same for the programs that ship in Aerolink's image. */
export function imagePrograms(names: readonly ImageProgram[]): Promise<string> {
  return ensureBuilt(IMAGE_MODULE, names);
}

/** The same for Kubernetes' end-to-end tests, their runner, and the programs that their pods run. */
export async function e2ePrograms(): Promise<string> {
  await ensureBuilt(E2E_MODULE, ["e2e.test"]);
  return ensureBuilt(E2E_MODULE, ["agnhost", "ginkgo", "regression-issue-74839"]);
}

/** The same for `coredns`. */
export function dnsPrograms(): Promise<string> {
  return ensureBuilt(DNS_MODULE, ["coredns"]);
}

/** The same for the `bandwidth` plugin, which a test chains after Aerolink's. */
export function bandwidthPrograms(): Promise<string> {
  return ensureBuilt(CNI_MODULE, ["bandwidth"]);
}

/** The same for the reference plugins that the benchmark compares an ADD with. */
export function referencePlugins(): Promise<string> {
  return ensureBuilt(CNI_MODULE, ["host-local", "ptp"]);
}

/** Why this machine's Go cannot build the programs, or nothing if it can. */
export async function whyNoGo(): Promise<string | undefined> {
  for (const { folder } of [IMAGE_MODULE, LAB_MODULE, E2E_MODULE, DNS_MODULE, CNI_MODULE]) {
    const [, wanted = ""] = /^go (\S+)$/m.exec(readGoMod(folder)) ?? [];
    const need = `Go ${wanted} or later (https://go.dev/dl/)`;
    if (!findProgram("go")) return `${need}: there is no go on the PATH`;
    // In the module's folder, Go switches to a newer toolchain if its settings allow that.
    const { stdout, stderr } = await attempt(["go", "version"], { cwd: join(PROJECT_DIR, folder) });
    const [, found] = / go(\d\S*)/.exec(stdout) ?? [];
    if (!found) return `${need}: ${stderr.trim()}`;
    if (found.localeCompare(wanted, "en", { numeric: true }) < 0) return `${need}: found ${found}`;
  }
  return undefined;
}

/** `names` are all programs or all tests. */
async function ensureBuilt<Name extends string>(
  module: GoModule<Name>,
  names: readonly Name[],
): Promise<string> {
  const flags = [...COMMON_FLAGS, ...module.flags()];
  const sources = readdirSync(join(PROJECT_DIR, module.folder))
    .filter((file) => /^go\.(mod|sum)$|\.(go|sh)$/.test(file))
    .map((file) => join(module.folder, file));
  const folder = join(CACHE_DIR, "programs", contentKey(sources, flags));
  const missing = names.filter((name) => !existsSync(join(folder, name)));
  if (missing.length === 0) return folder;

  const problem = await whyNoGo();
  if (problem) throw new Error(`Building ${missing.join(", ")} needs ${problem}`);
  const packages = missing.map((name) => module.packages[name]);
  const options = { cwd: join(PROJECT_DIR, module.folder), env: GO_ENVIRONMENT };
  const what = missing.length > 3 ? `${missing.length} Go programs` : missing.join(", ");

  const areTests = missing.every((name) => name.endsWith(".test"));
  const list = ["go", "list", "-deps", ...(areTests ? ["-test"] : [])];
  const compile = areTests ? ["go", "test", "-c", "-vet=off"] : ["go", "build", "-v"];

  await step(`Building ${what}, on first use only`, async ({ detail }) => {
    const listing = await run([...list, ...flags, ...packages], { ...options, onLine: detail });
    const total = listing.trimEnd().split("\n").length;
    let compiled = 0;
    detail(`at most ${total} packages`);
    await withScratch(async (scratch) => {
      const patched = join(scratch, "patched");
      if (module.patch) await run(["sh", module.patch, patched], options);
      const modfile = module.patch ? [`-modfile=${join(patched, "go.mod")}`] : [];
      await run([...compile, ...flags, ...modfile, "-o", `${scratch}/`, ...packages], {
        ...options,
        onLine: (line) => detail(`${++compiled} of at most ${total} packages: ${line}`),
      });
      mkdirSync(folder, { recursive: true });
      for (const name of missing) {
        const built = areTests ? name : executableName(module.packages[name]);
        renameSync(join(scratch, built), join(folder, name));
      }
    });
  });
  return folder;
}

/** Go names a program after the last part of its path that is not a major version. */
function executableName(goPackage: string): string {
  return basename(goPackage.replace(/\/v\d+$/, ""));
}

/** Without these, Kubernetes calls itself v0.0.0, which Helm and version checks refuse. */
function kubernetesVersionFlags(): string {
  const match = /k8s\.io\/kubernetes (v(\d+)\.(\d+)\.\d+)/.exec(readGoMod(LAB_MODULE.folder));
  if (!match) throw new Error(`${LAB_MODULE.folder}/go.mod names no release of k8s.io/kubernetes`);
  const [, gitVersion, gitMajor, gitMinor] = match;
  return Object.entries({ gitVersion, gitMajor, gitMinor })
    .map(([name, value]) => `-X k8s.io/component-base/version.${name}=${value}`)
    .join(" ");
}

function readGoMod(folder: string): string {
  return readFileSync(join(PROJECT_DIR, folder, "go.mod"), "utf8");
}
