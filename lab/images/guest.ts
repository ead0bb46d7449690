/** Debian's kernel, and an initramfs with the modules that the guest needs. */
import { cpSync, existsSync, globSync, mkdirSync, renameSync } from "node:fs";
import { dirname, join } from "node:path";
import type { BootFiles } from "../machine/qemu.ts";
import { CACHE_DIR, contentKey, PROJECT_DIR, withScratch } from "../support/cache.ts";
import { step } from "../support/progress.ts";
import { run } from "../support/run.ts";
import { bootstrapDebian, debianMirror, SUITE } from "./bases.ts";

const INIT = "lab/images/guest-init.sh";
const PACKAGES = ["linux-image-amd64", "busybox-static"];
const MODULES = [
  "net/{9p,core,ipv4,ipv6,mpls}/*.ko",
  "net/sched/{sch_ingress,cls_bpf}.ko",
  "fs/{9p,netfs,fscache}/*.ko",
  "drivers/virtio/*.ko",
  "drivers/net/{tun,veth,virtio_net,net_failover}.ko",
];

export async function guestImage(): Promise<BootFiles> {
  const folder = join(CACHE_DIR, `guest-${contentKey([INIT], [SUITE, PACKAGES, MODULES])}`);
  if (!existsSync(folder)) {
    await step("Fetching Debian's kernel, on first use only", (progress) =>
      withScratch(async (scratch) => {
        const [debian, result] = [join(scratch, "debian"), join(scratch, "result")];
        const options = ["--variant=extract", `--include=${PACKAGES.join()}`];
        await bootstrapDebian(debian, options, await debianMirror(), progress);
        await assemble(debian, join(scratch, "root"), result);
        renameSync(result, folder);
      }),
    );
  }
  return { kernel: join(folder, "kernel"), initramfs: join(folder, "initramfs") };
}

async function assemble(debian: string, root: string, result: string): Promise<void> {
  const [kernel] = globSync("boot/vmlinuz-*", { cwd: debian });
  if (!kernel) throw new Error(`Debian's ${PACKAGES[0]} has no kernel`);
  const release = kernel.replace("boot/vmlinuz-", "");
  const modules = MODULES.map((pattern) => `lib/modules/${release}/kernel/${pattern}`);
  for (const file of ["bin/busybox", ...globSync(modules, { cwd: debian })]) {
    mkdirSync(dirname(join(root, file)), { recursive: true });
    cpSync(join(debian, file), join(root, file));
  }
  cpSync(join(PROJECT_DIR, INIT), join(root, "init"));
  cpSync(join(debian, kernel), join(result, "kernel"));
  const script = 'bin/busybox depmod -b . "$0"; chmod +x init; find . | bin/busybox cpio -o -H newc >"$1"';
  await run(["sh", "-ec", script, release, join(result, "initramfs")], { cwd: root });
}
