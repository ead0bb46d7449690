import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import { promisify } from "node:util";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { linkSpec, sh, TestNode } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

const BYTES = 300_000;
const SERVE = `net.createServer((it) => it.on("error", () => {}).end(Buffer.alloc(${BYTES}))).listen(7000, console.log)`;

/** Answers with as many bytes as it is asked for, and then with an empty datagram, which ends socat's wait. */
const SERVE_UDP = `const s = dgram.createSocket("udp6").bind(7000, console.log);
  s.on("message", (text, { address, port }) => {
    for (const size of [parseInt(text), 0]) s.send(Buffer.alloc(size, "x"), port, address);
  });`;

async function serve(t, namespace, program = SERVE) {
  const server = spawn("nsenter", [`--net=${namespace.path}`, process.execPath, "-e", program]);
  t.after(() => server.kill());
  await once(server.stdout, "data");
}

async function download(namespace, address) {
  const command = [`--net=${namespace.path}`, "socat", "-u", "-T3", `TCP:${address}:7000`, "-"];
  return (await promisify(execFile)("nsenter", command)).stdout.length;
}

async function setUp(t) {
  const spec = linkSpec("default", 8060, ["10.244.0.0/16", "fd00:ae::/40"]);
  spec.config.settings.mtu = 1500;
  const node = await TestNode.ready(t, [spec]);
  const [pod, outside] = [await node.pod("web"), await node.namespace()];
  // A veth drops what is over its peer's MTU, but only if the sender has cut it into segments.
  sh(`ip link add uplink mtu 1450 up type veth peer name eth0 mtu 1500 netns ${outside.pid}
    ip addr add 192.0.2.1/24 dev uplink; ip addr add 2001:db8::1/64 dev uplink nodad`);
  outside.sh(`ip link set eth0 up; ethtool -K eth0 tx off
    ip addr add 192.0.2.9/24 dev eth0; ip addr add 2001:db8::9/64 dev eth0 nodad`);
  return { pod, outside };
}

test("TCP between a pod and the outside fits an uplink of 1450, where larger frames vanish", async (t) => {
  const { pod, outside } = await setUp(t);
  await Promise.all([serve(t, outside), serve(t, pod)]);
  for (const address of ["192.0.2.9", "[2001:db8::9]"]) assert.equal(await download(pod, address), BYTES);

  // Through a host port, to a pod that hears no ICMP errors.
  sh(`iptables-nft -t nat -A PREROUTING -i uplink -p tcp -j DNAT --to-destination ${pod.v4}`);
  pod.sh("iptables-nft -A INPUT -p icmp -j DROP");
  assert.equal(await download(outside, "192.0.2.1"), BYTES);
});

test("a pod gets every datagram from the outside that its node gets, whole or in fragments", async (t) => {
  const { pod, outside } = await setUp(t);
  await serve(t, outside, SERVE_UDP);
  const targets = { "192.0.2.9": 28, "[2001:db8::9]": 48 };
  /** The sizes, of whole IP packets, that arrive. */
  const arriving = (run, address) =>
    [1450, 1500, 5000].filter((size) => {
      const payload = size - targets[address];
      return run(`echo ${payload} | socat -t10 - UDP:${address}:7000,null-eof`).length === payload;
    });
  const assertBothGet = (sizes) => {
    for (const address of Object.keys(targets))
      assert.deepEqual([arriving(sh, address), arriving(pod.sh, address)], [sizes, sizes], address);
  };
  // The larger frames never reach the node, so nothing on it can answer them.
  assertBothGet([1450]);
  outside.sh("ip link set eth0 mtu 1450");
  assertBothGet([1450, 1500, 5000]);
});

test("a pod whose datagram is too large for the uplink is told, and its next one arrives", async (t) => {
  const { pod, outside } = await setUp(t);
  await serve(t, outside, SERVE_UDP);
  for (const address of ["192.0.2.9", "[2001:db8::9]"]) {
    const ask = (text) => pod.sh(`printf '${text}' 1 | socat -t10 - UDP:${address}:7000,null-eof`);
    assert.equal(ask("%s"), "x");
    assert.throws(() => ask("%-1440s"), /Message too long/);
    assert.equal(ask("%-1440s"), "x");
  }
});
