/** The wireguard-go processes of a node, as its own tools see them. */
import type { Sandbox } from "../machine/sandbox.ts";

/** How many peers the device on this UDP port has. */
export async function peerCount(node: Sandbox, port: number): Promise<number> {
  // The socket by which `wg` reaches the process is in that process's own file system.
  const inside = ["nsenter", `--target=${await processOn(node, port)}`, "--mount", "--"];
  const keys = await node.run([...inside, "wg", "show", `wg-aero${port}`, "peers"]);
  return keys.split("\n").filter(Boolean).length;
}

export async function crash(node: Sandbox, port: number): Promise<void> {
  await node.run(["kill", "-KILL", await processOn(node, port)]);
}

/** Its id among the node's processes. */
async function processOn(node: Sandbox, port: number): Promise<string> {
  const sockets = await node.run(["ss", "--udp", "--listening", "--processes", `sport = :${port}`]);
  const [, pid] = /"wireguard-go",pid=(\d+)/.exec(sockets) ?? [];
  if (!pid) throw new Error(`No wireguard-go listens on UDP port ${port} of ${node.name}`);
  return pid;
}
