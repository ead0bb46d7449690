/** What the lab needs of the machine. It installs what it can, and names the rest. */
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statfsSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { uninterrupted } from "../process/interrupt.ts";
import { whyNoGo } from "./programs.ts";
import { CACHE_DIR, contentKey, withScratch } from "./support/cache.ts";
import { step } from "./support/progress.ts";
import { attempt, findProgram, run } from "./support/run.ts";

export const DEBIAN_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg";

/** Each needs all that those before it do. `trials` are the benchmark and chaos runs. */
const PURPOSES = ["lab", "demo", "trials", "tests"] as const;
type Purpose = (typeof PURPOSES)[number];

/** Debian's packages, each with the programs or files that are used from it. */
type Packages = Readonly<Record<string, readonly string[]>>;

const PACKAGES: Readonly<Record<Purpose, Packages>> = {
  lab: {
    buildah: ["buildah"],
    "ca-certificates": ["/etc/ssl/certs"],
    catatonit: ["catatonit"],
    conntrack: ["conntrack"],
    "debian-archive-keyring": [DEBIAN_KEYRING],
    iproute2: ["ip", "bridge", "ss"],
    iptables: ["iptables"],
    "iputils-ping": ["ping"],
    mmdebstrap: ["mmdebstrap"],
    mount: ["mount"],
    nftables: ["nft"],
    openssl: ["openssl"],
    procps: ["sysctl"],
    runc: ["runc"],
    socat: ["socat"],
    tcpdump: ["tcpdump"],
    "util-linux": ["nsenter", "setsid", "taskset", "unshare"],
  },
  demo: {
    curl: ["curl"],
    ethtool: ["ethtool"],
    iperf3: ["iperf3"],
    tshark: ["tshark"],
  },
  trials: {
    binutils: ["strip"],
    clang: ["clang"],
    "libbpf-dev": ["/usr/include/bpf/libbpf.h"],
    "libc6-dev": ["/usr/include/stdio.h"],
    make: ["make"],
    "wireguard-tools": ["wg"],
  },
  tests: {
    bird2: ["bird", "birdc"],
    bsdutils: ["script"],
    chromium: ["chromium"],
    "dbus-daemon": ["dbus-daemon"],
    "dnsmasq-base": ["dnsmasq"],
    fish: ["fish"],
    gcc: ["cc"],
    git: ["git"],
    "kea-dhcp6-server": ["kea-dhcp6"],
    ndisc6: ["rdisc6"],
    nsd: ["nsd"],
    prometheus: ["prometheus", "promtool"],
    "python3-dbus": ["/usr/lib/python3/dist-packages/dbus"],
    "python3-gi": ["/usr/lib/python3/dist-packages/gi"],
    "qemu-system-x86": ["qemu-system-x86_64"],
    zsh: ["zsh"],
  },
};

export const DEBIAN_NODE_PACKAGES: Packages = {
  e2fsprogs: ["mke2fs"],
  "openssh-client": ["ssh", "ssh-keygen"],
  "qemu-system-x86": ["qemu-system-x86_64"],
};

/** The services that come with some of them. The lab runs their programs only in its own namespaces. */
const SERVICES: Readonly<Record<string, string>> = {
  bird2: "bird",
  "kea-dhcp6-server": "kea-dhcp6-server",
  nsd: "nsd",
  prometheus: "prometheus",
};

/** A package asks this script before it starts a service, and 101 is a no: invoke-rc.d(8). */
const START_POLICY = { path: "/usr/sbin/policy-rc.d", script: "#!/bin/sh\nexit 101\n" };

const APT = ["apt-get", "--yes", "--option=DPkg::Lock::Timeout=120"];

const MIN_FREE_GIB = 3;

export function requireRoot(): void {
  if (process.platform !== "linux") throw new Error("The lab needs Linux");
  if (process.geteuid?.() !== 0) throw new Error('The lab needs root; try `sudo env "PATH=$PATH" …`');
}

/** Throws one error that lists everything that is missing. */
export async function ensurePrerequisites(purpose: Purpose, further: Packages = {}): Promise<void> {
  requireRoot();
  const absent = missingPackages(purpose, further);
  if (absent.size > 0 && usesApt()) await install([...absent.keys()]);

  const problems = [
    ...Array.from(
      missingPackages(purpose, further),
      ([name, needs]) => `${needs.join(", ")} (Debian's package ${name})`,
    ),
    await whyNoGo(),
    await whyNoNamespaces(),
    existsSync("/proc/sys/net/ipv6") ? undefined : "a kernel with IPv6 enabled",
    existsSync("/dev/net/tun") ? undefined : "/dev/net/tun",
    freeGiB("/var") >= MIN_FREE_GIB ? undefined : `${MIN_FREE_GIB} GiB of free space in /var`,
  ].filter((problem) => problem !== undefined);
  if (problems.length > 0) {
    throw new Error(["The lab needs these, which this machine lacks:", ...problems].join("\n  - "));
  }
}

/**
 * A folder with the files of firewalld and ufw, as their packages lay them out. They are never installed,
 * since one that started would filter the machine's own traffic.
 */
export async function unpackedFirewalls(): Promise<string> {
  const packages = ["firewalld", "python3-firewall", "python3-nftables", "ufw"];
  const folder = join(CACHE_DIR, "firewalls", contentKey([], packages));
  if (existsSync(folder)) return folder;
  await step("Unpacking firewalld and ufw, on first use only", () =>
    withScratch(async (scratch) => {
      await attempt([...APT, "update"]);
      await run([...APT, "download", ...packages], { cwd: scratch });
      for (const file of readdirSync(scratch))
        await run(["dpkg-deb", "--extract", file, "root"], { cwd: scratch });
      mkdirSync(dirname(folder), { recursive: true });
      renameSync(join(scratch, "root"), folder);
    }),
  );
  return folder;
}

/** With what the machine lacks of each. */
function missingPackages(purpose: Purpose, further: Packages): Map<string, string[]> {
  return new Map(
    PURPOSES.slice(0, PURPOSES.indexOf(purpose) + 1)
      .flatMap((each) => Object.entries(PACKAGES[each]))
      .concat(Object.entries(further))
      .map(([name, needs]) => [name, needs.filter(isMissing)] as const)
      .filter(([, missing]) => missing.length > 0),
  );
}

function isMissing(need: string): boolean {
  return need.startsWith("/") ? !existsSync(need) : !findProgram(need);
}

function usesApt(): boolean {
  const release = existsSync("/etc/os-release") ? readFileSync("/etc/os-release", "utf8") : "";
  return /^ID(_LIKE)?=.*\b(debian|ubuntu)\b/m.test(release) && findProgram("apt-get") !== undefined;
}

function install(packages: readonly string[]): Promise<void> {
  return step(`Installing ${packages.join(", ")}`, async ({ detail }) => {
    const options = { env: { DEBIAN_FRONTEND: "noninteractive" }, onLine: detail };
    // One unreachable source fails the update, though the others may hold all that is needed.
    await attempt([...APT, "update"], options);
    await run([...APT, "install", "--no-install-recommends", "--download-only", ...packages], options);
    await uninterrupted(() =>
      withoutServices(packages, () =>
        run([...APT, "install", "--no-install-recommends", ...packages], options),
      ),
    );
  });
}

/** Keeps the packages' services from starting, now and at boot. A policy that the machine has is its owner's. */
async function withoutServices(packages: readonly string[], task: () => Promise<unknown>): Promise<void> {
  const hasPolicy = existsSync(START_POLICY.path);
  if (!hasPolicy) writeFileSync(START_POLICY.path, START_POLICY.script, { mode: 0o755 });
  try {
    await task();
  } finally {
    if (!hasPolicy) rmSync(START_POLICY.path);
  }
  for (const service of packages.flatMap((name) => SERVICES[name] ?? [])) {
    // This tells systemd too.
    await run(["update-rc.d", service, "disable"]);
  }
}

async function whyNoNamespaces(): Promise<string | undefined> {
  if (isMissing("unshare") || isMissing("sysctl")) return undefined;
  const probe = ["unshare", "--net", "--mount-proc", "--pid", "--fork", "sysctl", "net.ipv4.ip_forward=0"];
  const { code, stderr } = await attempt(probe);
  return code === 0
    ? undefined
    : `the right to make namespaces, as in a privileged container: ${stderr.trim()}`;
}

function freeGiB(path: string): number {
  const { bavail, bsize } = statfsSync(path);
  return (bavail * bsize) / 2 ** 30;
}
