/** The two ways in which a machine can have IPv6 off, for a network namespace of a test's own. */
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** A shell command. Writing `all` sets every device, and the default for new ones. */
export const setDisableIpv6 = (value: 0 | 1): string =>
  `echo ${value} >/proc/sys/net/ipv6/conf/all/disable_ipv6`;

let launcher: string | undefined;

/**
 * Stands in for the boot flag `ipv6.disable=1`: the command gets no AF_INET6 sockets and no IPv6 sysctls. Netlink
 * still answers IPv6 requests, which only a kernel that was really booted so refuses. Run it in a network namespace.
 */
export function withoutIpv6Stack(command: readonly string[]): string[] {
  if (!launcher) {
    const folder = mkdtempSync(join(tmpdir(), "no-ipv6-"));
    process.on("exit", () => rmSync(folder, { recursive: true }));
    launcher = join(folder, "no-ipv6");
    execFileSync("clang", ["-Wall", "-Werror", join(import.meta.dirname, "no-ipv6.c"), "-o", launcher]);
  }
  const script = `${setDisableIpv6(1)}; mount --types=tmpfs none /proc/sys/net/ipv6; exec "$@"`;
  return ["unshare", "--mount", "sh", "-ec", script, "sh", launcher, ...command];
}
