/** What the lab needs of the machine. It installs what it can, and names the rest. */
import { existsSync, readFileSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { whyNoGo } from "./programs.ts";
import { uninterrupted } from "./support/interrupt.ts";
import { step } from "./support/progress.ts";
import { attempt, findProgram, run } from "./support/run.ts";

export const DEBIAN_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg";

/** Debian's and Ubuntu's packages, each with the programs or files that the lab and the tests use from it. */
const PACKAGES: Readonly<Record<string, readonly string[]>> = {
  binutils: ["strip"],
  bird2: ["bird", "birdc"],
  buildah: ["buildah"],
  "ca-certificates": ["/etc/ssl/certs"],
  catatonit: ["catatonit"],
  clang: ["clang"],
  conntrack: ["conntrack"],
  curl: ["curl"],
  "debian-archive-keyring": [DEBIAN_KEYRING],
  "dnsmasq-base": ["dnsmasq"],
  ethtool: ["ethtool"],
  gcc: ["cc"],
  iperf3: ["iperf3"],
  iproute2: ["ip", "bridge", "ss"],
  iptables: ["iptables"],
  "iputils-ping": ["ping"],
  "kea-dhcp6-server": ["kea-dhcp6"],
  "libbpf-dev": ["/usr/include/bpf/libbpf.h"],
  "libc6-dev": ["/usr/include/stdio.h"],
  make: ["make"],
  mmdebstrap: ["mmdebstrap"],
  mount: ["mount"],
  ndisc6: ["rdisc6"],
  nftables: ["nft"],
  nsd: ["nsd"],
  openssl: ["openssl"],
  procps: ["sysctl"],
  "qemu-system-x86": ["qemu-system-x86_64"],
  runc: ["runc"],
  socat: ["socat"],
  tcpdump: ["tcpdump"],
  tshark: ["tshark"],
  "util-linux": ["nsenter", "setsid", "taskset", "unshare"],
  "wireguard-tools": ["wg"],
};

/** The services that come with some of them. The lab runs their programs only in its own namespaces. */
const SERVICES: Readonly<Record<string, string>> = {
  bird2: "bird",
  "kea-dhcp6-server": "kea-dhcp6-server",
  nsd: "nsd",
};

/** A package asks this script before it starts a service, and 101 is a no: invoke-rc.d(8). */
const START_POLICY = { path: "/usr/sbin/policy-rc.d", script: "#!/bin/sh\nexit 101\n" };

const MIN_FREE_GIB = 3;

export function requireRoot(): void {
  if (process.platform !== "linux") throw new Error("The lab needs Linux");
  if (process.geteuid?.() !== 0) throw new Error('The lab needs root; try `sudo env "PATH=$PATH" …`');
}

/** Throws one error that lists everything that is missing. */
export async function ensurePrerequisites(): Promise<void> {
  requireRoot();
  const absent = missingPackages();
  if (absent.length > 0 && usesApt()) await install(absent);

  const problems = [
    ...missingPackages().map(
      (name) => `${PACKAGES[name]?.filter(isMissing).join(", ")} (Debian's package ${name})`,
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

function missingPackages(): string[] {
  return Object.keys(PACKAGES).filter((name) => PACKAGES[name]?.some(isMissing));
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
    const apt = ["apt-get", "--yes", "--option=DPkg::Lock::Timeout=120"];
    // One unreachable source fails the update, though the others may hold all that is needed.
    await attempt([...apt, "update"], options);
    await run([...apt, "install", "--no-install-recommends", "--download-only", ...packages], options);
    await uninterrupted(() =>
      withoutServices(packages, () =>
        run([...apt, "install", "--no-install-recommends", ...packages], options),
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
