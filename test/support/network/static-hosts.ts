/** Runs `aeroctl join --static` on a few hosts, each in a network namespace of its own, around one switch. */
import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { PrivateKey } from "../../../link/trust/keys.ts";
import { eventually } from "../eventually.ts";
import { createNamespace } from "../network-namespace.ts";
import { setDisableIpv6, withoutIpv6Stack } from "./no-ipv6.ts";

const AEROCTL = join(import.meta.dirname, "../../../cli/main.ts");
/** Each host has its own pinned maps, and its own folder for wireguard-go's sockets. */
const OWN_MOUNTS = 'mount --types=bpf bpf /sys/fs/bpf; mount --types=tmpfs none /var/run; exec "$@"';

export const run = async (host, script) =>
  (await promisify(execFile)("nsenter", [`--net=${host.path}`, "sh", "-ec", script])).stdout;
export const ping = (from, to, size = 56) => run(from, `ping -c1 -W1 -M do -s ${size} ${to.address}`);
export const pairsOf = (hosts) =>
  hosts.flatMap((from) => hosts.flatMap((to) => (to === from ? [] : [[from, to]])));

/**
 * A host named "disabled" has IPv6 switched off, and one named "absent" has no IPv6 stack. `settings` go in the link's
 * file, and `ipv6` has the prefixes of the hosts that need another than the usual /64.
 */
export async function startHosts(t, names, settings, ipv6 = {}) {
  const folder = mkdtempSync(join(tmpdir(), "static-hosts-"));
  const wire = await createNamespace();
  wire.sh("ip link add switch up type bridge");
  const hosts = [];
  t.after(async () => {
    for (const { child } of hosts) child?.kill("SIGINT");
    await Promise.all(hosts.map(({ exited }) => exited));
    for (const namespace of [wire, ...hosts]) await namespace[Symbol.asyncDispose]();
    rmSync(folder, { recursive: true });
  });
  const entries = [];
  for (const [index, name] of names.entries()) {
    const host = { ...(await createNamespace()), name, address: `10.9.0.${index + 1}`, said: "" };
    hosts.push(host);
    wire.sh(`ip link add to-${name} up master switch type veth peer name eth0 netns ${host.pid}`);
    host.sh(`ip link set eth0 up; ip address add 192.0.2.${index + 1}/24 dev eth0`);
    host.sh(
      `${setDisableIpv6(name === "disabled" || name === "absent" ? 1 : 0)}; echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter`,
    );
    const key = PrivateKey.generate();
    mkdirSync(join(folder, name), { mode: 0o700 });
    writeFileSync(join(folder, name, "key.pem"), key.toPem(), { mode: 0o600 });
    const prefixes = [`${host.address}/32`, ipv6[name] ?? `fd09:0:0:${index + 1}::/64`];
    entries.push({ name, publicKey: key.publicKey.text, addresses: [`192.0.2.${index + 1}`], prefixes });
  }
  const file = join(folder, "link.yaml");
  writeFileSync(file, JSON.stringify({ link: "mixed", ...settings, hosts: entries }));
  for (const host of hosts) {
    const flags = ["--static", file, "--state-dir", join(folder, host.name)];
    const command = [
      "unshare",
      "--mount",
      "sh",
      "-ec",
      OWN_MOUNTS,
      "sh",
      process.execPath,
      AEROCTL,
      "join",
      ...flags,
    ];
    host.child = spawn("nsenter", [
      `--net=${host.path}`,
      ...(host.name === "absent" ? withoutIpv6Stack(command) : command),
    ]);
    host.exited = once(host.child, "close");
    for (const stream of [host.child.stdout, host.child.stderr])
      stream.on("data", (text) => (host.said += text));
  }
  for (const host of hosts) await eventually(() => assert.match(host.said, /Joined link mixed/));
  for (const [from, to] of pairsOf(hosts)) await eventually(() => ping(from, to));
  return { wire, hosts };
}

/** A burst of full-size packets, and TCP: enough of each for the kernel and wireguard-go to batch them. */
export async function assertCarries(from, to) {
  assert.match(await run(from, `ping -q -c 30 -l 30 -W 10 -M do -s 1472 ${to.address}`), / 30 received/);
  const bytes = 4 << 20;
  const [received] = await Promise.all([
    run(to, "timeout 20 socat -u TCP4-LISTEN:9000,reuseaddr - | wc -c"),
    run(
      from,
      `head -c ${bytes} /dev/zero | timeout 20 socat -u - TCP4:${to.address}:9000,retry=100,interval=0.02`,
    ),
  ]);
  assert.equal(Number(received), bytes, `from ${from.name} to ${to.name}`);
}
