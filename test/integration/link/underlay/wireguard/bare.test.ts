/** Hosts of one encrypted link, with the real eBPF programs and WireGuard. */
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { test } from "node:test";
import { NetlinkSocket } from "../../../../../link/datapath/netlink/socket.ts";
import { familyId } from "../../../../../link/underlay/wireguard/prefixes.ts";
import { eventually } from "../../../../support/eventually.ts";
import { assertCarries, ping, run, startHosts } from "../../../../support/network/static-hosts.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";

isolateThisProcess();

const DEVICE = "wg-aero8066";
const DATA = "ip or ip6 net fd09::/16";
const WRAPPED_DATA = "ip6 net fdae:7767::/32 and greater 1000 and (ip6[48] >> 4 = 4 or ip6[56:2] = 0xfd09)";

/** With the host's own folder of sockets. */
const wg = (host, ...args) =>
  execFileSync("nsenter", [`--target=${host.child.pid}`, "--net", "--mount", "wg", ...args], {
    encoding: "utf8",
  });
const keyOf = (host) => wg(host, "show", DEVICE, "public-key").trim();
const allowedFor = (host, peer) =>
  wg(host, "show", DEVICE, "allowed-ips")
    .split("\n")
    .find((line) => line.startsWith(keyOf(peer)));

/** The lengths of the packets that match each filter on a device, while `task` runs. */
async function watch(host, device, filters, task) {
  const taps = filters.map((filter) => {
    const flags = ["-nq", "--immediate-mode", "-l", "-s128", "-i", device, filter];
    const child = spawn("nsenter", [`--net=${host.path}`, "timeout", "60", "tcpdump", ...flags]);
    const tap = { child, out: "", err: "", ended: new Promise((resolve) => child.on("close", resolve)) };
    child.stdout.on("data", (text) => (tap.out += text));
    child.stderr.on("data", (text) => (tap.err += text));
    return tap;
  });
  try {
    for (const tap of taps) await eventually(() => assert.match(tap.err, /listening on/));
    await task();
  } finally {
    for (const { child } of taps) child.kill("SIGINT");
    await Promise.all(taps.map(({ ended }) => ended));
  }
  return taps.map(({ out }) => Array.from(out.matchAll(/(\d+)$/gm), ([, length]) => Number(length)));
}

/** Pings until they and their answers cross bare. */
function turnsBare(from, to, address = to.address) {
  return eventually(async () => {
    const [bare] = await watch(to, DEVICE, [DATA], () => run(from, `ping -c3 -i0.02 -W1 ${address}`));
    assert.ok(bare.length >= 4, `${bare.length} packets were bare`);
  });
}

for (const protocol of ["aero", "omni"]) {
  test(`${protocol}: TCP enters and leaves WireGuard bare and in batches, and only WireGuard crosses the wire`, async (t) => {
    const { wire, hosts } = await startHosts(t, ["a", protocol === "aero" ? "absent" : "b"], { protocol });
    const [a, b] = hosts;
    wire.sh(`nft 'table bridge only { chain forward { type filter hook forward priority 0; policy drop
      ether type arp accept; udp dport 8066 accept; udp dport 8061 meta length < 600 accept; }; }'`);
    await turnsBare(a, b);
    for (const host of hosts) {
      const [bare, wrapped] = await watch(host, DEVICE, [DATA, WRAPPED_DATA], () => assertCarries(a, b));
      assert.ok(
        Math.max(...bare) > 10_000,
        `the largest packet at ${host.name} had ${Math.max(...bare)} bytes`,
      );
      assert.deepEqual(wrapped, []);
    }
  });
}

test("bare packets", async (t) => {
  const { hosts } = await startHosts(t, ["a", "b", "c"], {});
  const [a, b, c] = hosts;
  for (const from of [a, c]) await turnsBare(from, b);
  await turnsBare(a, b, "fd09:0:0:2::1");

  await t.test("may fill the device's MTU, and larger ones are wrapped in fragments", async () => {
    const [bare] = await watch(b, DEVICE, [DATA], async () => {
      for (const size of [1412, 1413, 1472, 1412]) await ping(a, b, size);
    });
    assert.deepEqual(new Set(bare), new Set([1420]));
  });

  await t.test(
    "reach the stack only by the link's device, from the sender's own prefixes and to the link's",
    async () => {
      b.sh(`ip address add 203.0.113.1/32 dev lo
      nft 'table ip seen { chain in { type filter hook prerouting priority -500; udp dport 7 counter
        udp dport 7 iifname "aerolink8061" ip saddr ${a.address} ip daddr ${b.address} counter; }; }'`);
      // The sender's own device is told to pass anything, as that of a node with a fault might.
      wg(
        a,
        "set",
        DEVICE,
        "peer",
        keyOf(b),
        "allowed-ips",
        `${allowedFor(a, b).split(/\s+/).slice(1)},0.0.0.0/0`,
      );
      a.sh(`ip address add ${c.address}/32 dev lo`);
      const send = (source, destination) =>
        a.sh(`echo x | socat -u - UDP4:${destination}:7,bind=${source},so-bindtodevice=${DEVICE}`);
      send(c.address, b.address);
      for (const destination of ["203.0.113.1", "192.0.2.2", "224.0.0.1"]) send(a.address, destination);
      send(a.address, b.address);
      const counts = () =>
        Array.from(b.sh("nft list table ip seen").matchAll(/packets (\d+)/g), ([, n]) => Number(n));
      await eventually(() => assert.equal(counts()[1], 1));
      assert.deepEqual(counts(), [1, 1]);
      a.sh(`ip address delete ${c.address}/32 dev lo`);
    },
  );

  await t.test("go on after someone has changed the allowed IPs", async () => {
    const before = allowedFor(b, c).split(/\s+/).slice(1);
    wg(b, "set", DEVICE, "peer", keyOf(c), "allowed-ips", before[0]);
    await eventually(() =>
      assert.deepEqual(allowedFor(b, c).split(/\s+/).slice(1).sort(), before.toSorted()),
    );
    await eventually(() => assert.doesNotMatch(allowedFor(a, b), /0\.0\.0\.0/));
    assert.equal(wg(a, "show", DEVICE, "peers").trim().split("\n").length, 2);
    await turnsBare(c, b);
  });

  await t.test("go on after the device has been deleted", async () => {
    b.sh(`ip link delete ${DEVICE}`);
    await eventually(() => ping(a, b));
    await turnsBare(a, b);
  });
});

test("a generic netlink family is found by its name", () => {
  const socket = new NetlinkSocket(16);
  assert.equal(familyId(socket, "nlctrl"), 16);
  assert.throws(() => familyId(socket, "no-such-family"), /cannot find the netlink family no-such-family/);
  socket.close();
});
