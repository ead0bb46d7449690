/** `aeroctl join` on three hosts of one link: one has IPv6, one has it disabled, and one has no IPv6 stack. */
import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { PrivateKey } from "../../../../../link/trust/keys.ts";
import { eventually } from "../../../../support/eventually.ts";
import { setDisableIpv6, withoutIpv6Stack } from "../../../../support/network/no-ipv6.ts";
import { createNamespace, isolateThisProcess } from "../../../../support/network-namespace.ts";

isolateThisProcess();

const AEROCTL = join(import.meta.dirname, "../../../../../cli/main.ts");
const NAMES = ["on", "disabled", "absent"];
/** Each host has its own pinned maps, and its own folder for wireguard-go's sockets. */
const OWN_MOUNTS = 'mount --types=bpf bpf /sys/fs/bpf; mount --types=tmpfs none /var/run; exec "$@"';

const run = async (host, script) =>
  (await promisify(execFile)("nsenter", [`--net=${host.path}`, "sh", "-ec", script])).stdout;
const ping = (from, to, size = 56) => run(from, `ping -c1 -W1 -M do -s ${size} ${to.address}`);
const pairsOf = (hosts) => hosts.flatMap((from) => hosts.flatMap((to) => (to === from ? [] : [[from, to]])));

async function startHosts(t, encryption) {
  const folder = mkdtempSync(join(tmpdir(), "ipv6-off-"));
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
  for (const [index, name] of NAMES.entries()) {
    const host = { ...(await createNamespace()), name, address: `10.9.0.${index + 1}`, said: "" };
    hosts.push(host);
    wire.sh(`ip link add to-${name} up master switch type veth peer name eth0 netns ${host.pid}`);
    host.sh(`ip link set eth0 up; ip address add 192.0.2.${index + 1}/24 dev eth0`);
    host.sh(`${setDisableIpv6(name === "on" ? 0 : 1)}; echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter`);
    const key = PrivateKey.generate();
    mkdirSync(join(folder, name), { mode: 0o700 });
    writeFileSync(join(folder, name, "key.pem"), key.toPem(), { mode: 0o600 });
    const prefixes = [`${host.address}/32`, `fd09:0:0:${index + 1}::/64`];
    entries.push({ name, publicKey: key.publicKey.text, addresses: [`192.0.2.${index + 1}`], prefixes });
  }
  const file = join(folder, "link.yaml");
  writeFileSync(file, JSON.stringify({ link: "mixed", encryption, hosts: entries }));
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
async function assertCarries(from, to) {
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

test("hosts with and without IPv6 share a plain link over IPv4", async (t) => {
  const { hosts } = await startHosts(t, "none");
  for (const pair of pairsOf(hosts)) await assertCarries(...pair);
  assert.deepEqual(
    hosts.map(({ said }) => /Joined link mixed as \w+, with (.*) on/.exec(said)[1]),
    ["10.9.0.1/32 and fd09:0:0:1::/64", "10.9.0.2/32", "10.9.0.3/32"],
  );
});

test("they share an encrypted link too, also while IPv6 is switched on and off", async (t) => {
  const { wire, hosts } = await startHosts(t, "wireguard");
  // Only ARP, WireGuard and key offers, which are small, cross the wire from here on.
  wire.sh(`nft 'table bridge only { chain forward { type filter hook forward priority 0; policy drop
    ether type arp accept; udp dport 8066 accept; udp dport 8061 meta length < 600 accept; }; }'`);
  for (const pair of pairsOf(hosts)) await assertCarries(...pair);
  const [on, disabled] = hosts;
  assert.equal(disabled.sh("ip -6 address"), "");

  on.sh(setDisableIpv6(1));
  disabled.sh(setDisableIpv6(0));
  for (const [from, to] of pairsOf(hosts)) await eventually(() => ping(from, to, 1472));
  await eventually(() => assert.match(disabled.sh("ip -6 address show dev wg-aero8066"), /fdae:7767/));
  await assertCarries(on, disabled);
});
