/** A machine outside the cluster, on a wire of its own to a `TestNode`, and ways to try a port. */
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { promisify } from "node:util";
import { sh } from "./cni-node.ts";

export const NODE = { v4: "192.0.2.1", v6: "2001:db8::1" };
export const THIS_NAMESPACE = { path: `/proc/${process.pid}/ns/net` };

export async function addOutside(node) {
  const outside = { ...(await node.namespace()), v4: "192.0.2.2", v6: "2001:db8::2" };
  const configure = (device, { v4, v6 }) =>
    `ip addr add ${v4}/24 dev ${device}; ip addr add ${v6}/64 dev ${device} nodad; ip link set ${device} up`;
  sh(`ip link add uplink type veth peer name eth0 netns ${outside.pid}; ${configure("uplink", NODE)}`);
  // Otherwise a firewall's reject may go unsent, and the caller waits.
  sh("sysctl -w net.ipv4.icmp_ratemask=0 net.ipv6.icmp.ratelimit=0");
  outside.sh(configure("eth0", outside));
  return outside;
}

/** Unlike a namespace's `sh`, this lets the agent in this process go on meanwhile. */
export async function runIn({ path }, ...command) {
  return (await promisify(execFile)("nsenter", [`--net=${path}`, ...command])).stdout;
}

/** Starts a program that ends with the test, and waits until it has printed the sign. */
export async function startIn(t, { path }, command, sign) {
  const child = spawn("nsenter", [`--net=${path}`, ...command]);
  const exited = once(child, "exit");
  t.after(() => child.kill() && exited);
  let output = "";
  await new Promise((resolve, reject) => {
    const read = (text) => {
      output += text;
      if (sign.test(output)) resolve(undefined);
    };
    child.stdout.on("data", read);
    child.stderr.on("data", read);
    exited.then(() => reject(new Error(`${command[0]} ended: ${output}`)));
  });
  return child;
}

/** Answers each connection or datagram at that port, in both families, with the address that it came from. */
export function serve(t, namespace, protocol, port) {
  const listener = protocol === "tcp" ? "TCP6-LISTEN" : "UDP6-RECVFROM";
  const command = [
    "socat",
    "-dd",
    `${listener}:${port},fork,reuseaddr`,
    "SYSTEM:read _; echo $SOCAT_PEERADDR",
  ];
  return startIn(t, namespace, command, /listening on|receiving on/);
}

/** The answer of `serve`. Rejects if there is none. */
export async function call(namespace, protocol, address, port, options = "") {
  const host = address.includes(":") ? `[${address}]` : address;
  const target = `${protocol}:${host}:${port}${protocol === "tcp" ? ",connect-timeout=2" : ""}${options}`;
  // A TCP server ends the wait by closing. A UDP answer is known by its length: socat pads every address to one.
  const socat = `echo | socat -t${protocol === "tcp" ? 30 : 2} - "$0,readbytes=42"`;
  const answer = await runIn(namespace, "sh", "-c", socat, target);
  if (answer === "") throw new Error(`no answer from ${target}`);
  return answer.trim();
}
