import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import { promisify } from "node:util";
import { linkSpec, sh, TestNode } from "../../support/cni-node.ts";
import { isolateThisProcess } from "../../support/network-namespace.ts";

isolateThisProcess();

const BYTES = 300_000;
const SERVE = `net.createServer((it) => it.on("error", () => {}).end(Buffer.alloc(${BYTES}))).listen(7000, console.log)`;

async function serve(t, namespace) {
  const server = spawn("nsenter", [`--net=${namespace.path}`, process.execPath, "-e", SERVE]);
  t.after(() => server.kill());
  await once(server.stdout, "data");
}

async function download(namespace, address) {
  const command = [`--net=${namespace.path}`, "socat", "-u", "-T3", `TCP:${address}:7000`, "-"];
  return (await promisify(execFile)("nsenter", command)).stdout.length;
}

test("TCP between a pod and the outside fits an uplink of 1450, where larger frames vanish", async (t) => {
  const spec = linkSpec("default", 8060, ["10.244.0.0/16", "fd00:ae::/40"]);
  spec.config.settings.mtu = 1500;
  const node = await TestNode.ready(t, [spec]);
  const [pod, outside] = [await node.pod("web"), await node.namespace()];
  // A veth drops what is over its peer's MTU, but only if the sender has cut it into segments.
  sh(`ip link add uplink mtu 1450 up type veth peer name eth0 mtu 1500 netns ${outside.pid}
    ip addr add 192.0.2.1/24 dev uplink; ip addr add 2001:db8::1/64 dev uplink nodad`);
  outside.sh(`ip link set eth0 up; ethtool -K eth0 tx off
    ip addr add 192.0.2.9/24 dev eth0; ip addr add 2001:db8::9/64 dev eth0 nodad`);
  await Promise.all([serve(t, outside), serve(t, pod)]);
  for (const address of ["192.0.2.9", "[2001:db8::9]"]) assert.equal(await download(pod, address), BYTES);

  // Through a host port, to a pod that hears no ICMP errors.
  sh(`iptables-nft -t nat -A PREROUTING -i uplink -p tcp -j DNAT --to-destination ${pod.v4}`);
  pod.sh("iptables-nft -A INPUT -p icmp -j DROP");
  assert.equal(await download(outside, "192.0.2.1"), BYTES);
});
