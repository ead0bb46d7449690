/** The Debian installation that every Debian node starts from. It is built once and cached. */
import { existsSync, globSync, renameSync } from "node:fs";
import { join } from "node:path";
import { bootstrapDebian, debianMirror, SLIM, SUITE } from "../images/bases.ts";
import type { BootFiles } from "../machine/qemu.ts";
import { CACHE_DIR, contentKey, withScratch } from "../support/cache.ts";
import { step } from "../support/progress.ts";
import type { DebianKernel } from "../topology.ts";

const DEFAULT_MIRROR = "http://deb.debian.org/debian";

/** The builds that Debian's own VM images run. They lack only hardware drivers. */
const KERNEL_PACKAGES: Readonly<Record<DebianKernel, string>> = {
  "6.1": "linux-image-cloud-amd64",
  "6.12": "linux-image-6.12-cloud-amd64",
};

const PACKAGES = [
  ...Object.values(KERNEL_PACKAGES),
  ...["apparmor", "dbus", "initramfs-tools", "kmod", "openssh-server", "systemd-sysv", "udev", "zstd"],
  ...["conntrack", "containerd", "firewalld", "iproute2", "ipset", "iptables", "nftables", "procps"],
  ...["curl", "ethtool", "iputils-ping", "ipvsadm", "socat", "tcpdump", "wireguard-tools"],
];

const OPTIONS = [
  "--variant=apt",
  `--include=${PACKAGES.join()}`,
  ...SLIM,
  "--dpkgopt=force-unsafe-io",
  '--customize-hook=chroot "$1" systemctl enable systemd-networkd',
  '--customize-hook=chroot "$1" systemctl disable firewalld',
  // These would wake at random times and take the emulated CPU.
  '--customize-hook=rm -r "$1/etc/systemd/system/timers.target.wants"',
];

/** Returns the folder that holds its root file system. */
export async function debianSystem(): Promise<string> {
  if (process.arch !== "x64") throw new Error("The Debian node needs an x86-64 machine");
  const folder = join(CACHE_DIR, `debian-node-${contentKey([], [SUITE, OPTIONS])}`);
  if (existsSync(folder)) return folder;
  await step("Installing Debian for the Debian node, on first use only", (progress) =>
    withScratch(async (scratch) => {
      const [mirror = DEFAULT_MIRROR] = await debianMirror();
      // Only the security archive has Linux 6.12.
      const security = `deb ${mirror.replace(/\/$/, "")}-security ${SUITE}-security main`;
      await bootstrapDebian(join(scratch, "root"), OPTIONS, [mirror, security], progress);
      renameSync(join(scratch, "root"), folder);
    }),
  );
  return folder;
}

export function bootFiles(system: string, version: DebianKernel): BootFiles {
  const [kernel] = globSync(`boot/vmlinuz-${version}.*`, { cwd: system });
  if (!kernel) throw new Error(`Debian's ${KERNEL_PACKAGES[version]} did not install Linux ${version}`);
  return { kernel: join(system, kernel), initramfs: join(system, kernel.replace("vmlinuz", "initrd.img")) };
}
