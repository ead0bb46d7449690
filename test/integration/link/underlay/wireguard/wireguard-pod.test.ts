/** A device and the WireGuard pod's command, which runs in a PID namespace as it would in its container. */
import assert from "node:assert/strict";
import { execSync, spawn } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import { pino } from "pino";
import { assetPath } from "../../../../../link/datapath/assets.ts";
import { Netlink } from "../../../../../link/datapath/netlink/index.ts";
import { WireGuardDevice } from "../../../../../link/underlay/wireguard/device.ts";
import { WireGuardPod } from "../../../../../link/underlay/wireguard/wireguard-pod.ts";
import { innerAddress } from "../../../../../link/wire/wireguard-addressing.ts";
import { wireGuardPodCommand } from "../../../../../operator/links/workloads/wireguard-pods.ts";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";

isolateThisProcess({ ownMounts: true });
const sh = (script) => execSync(script, { encoding: "utf8" });
sh("mount --types=tmpfs tmpfs /run && mkdir /run/wireguard");
const netlink = Netlink.open();
const skip = sh("ip link add trial type wireguard 2>&1 && echo made; true") === "made\n";
const PEER = { key: Buffer.alloc(32, 1).toString("base64"), address: innerAddress("n2", 0) };

async function startPod(t) {
  const env = { PATH: process.env.PATH, AEROLINK_ASSETS: assetPath("") };
  const pod = spawn("unshare", ["--pid", "--kill-child", ...wireGuardPodCommand("test")], { env });
  t.after(() => pod.kill("SIGKILL"));
  await eventually(() => assert.ok(new WireGuardPod("test").isAvailable));
  return pod;
}

function openDevice(t) {
  const device = new WireGuardDevice({
    ...{ link: "test", port: 8066, address: innerAddress("n1", 0), netlink, log: pino({ level: "silent" }) },
    ...{ onStart: (kept) => Object.assign(device, { kept }), onLoss() {} },
  });
  t.after(() => device.stop({ keep: false }));
  return device;
}

function runsAs(device, runner) {
  return eventually(() => {
    device.maintain(1420);
    assert.equal(device.running?.runner, runner);
    return device.running;
  });
}

const holders = () => sh("ss --no-header --udp --listening --processes 'sport = :8066'");

test("wireguard-go moves into the pod, outlives its role there, and keeps its key", { skip }, async (t) => {
  const first = openDevice(t);
  const { publicKey } = await runsAs(first, "child");
  const pod = await startPod(t);
  const moved = await runsAs(first, "pod");
  assert.equal(moved.publicKey, publicKey);
  await first.change({ kind: "allow", ...PEER });
  await first.stop({ keep: true });

  const second = openDevice(t);
  assert.deepEqual(await runsAs(second, "pod"), moved);
  assert.deepEqual(
    second.kept.map(({ key }) => key),
    [PEER.key],
  );

  process.kill(Number(/pid=(\d+)/.exec(holders())[1]), "SIGKILL");
  await eventually(async () => assert.notEqual((await runsAs(second, "pod")).ifindex, moved.ifindex));
  assert.equal(second.running.publicKey, publicKey);

  // The runtime sends this to the container's first process.
  process.kill(Number(sh(`cat /proc/${pod.pid}/task/${pod.pid}/children`)), "SIGTERM");
  await once(pod, "exit");
  assert.equal((await runsAs(second, "child")).publicKey, publicKey);
});

test("wireguard-go ends in the pod when its role has no more use for it", { skip }, async (t) => {
  await startPod(t);
  const device = openDevice(t);
  await runsAs(device, "pod");
  await device.stop({ keep: false });
  await eventually(() => assert.deepEqual([holders(), sh("ls /run/wireguard")], ["", "test.requests\n"]));
});
