/** Calling a node's installed plugins by hand, as Multus or a container runtime would. */
import { callPlugin as callOnNode } from "../../../lab/fixtures/cni.ts";
import { attempt, cluster, lab } from "./index.ts";

export { PLUGIN } from "../../../lab/fixtures/cni.ts";

/** Gives the plugin's result or error, or nothing. */
export async function callPlugin(program, command, config, { space, pod, ...rest }) {
  const { metadata } = await cluster.get("pod", pod.name, space.flag);
  return callOnNode(lab.host(pod.node), program, command, config, { ...rest, pod: metadata });
}

export const addressIn = (result, family) =>
  result.ips.map(({ address }) => address.split("/")[0]).find((it) => it.includes(":") === (family === 6));

/** A network namespace on a node, where its agent can see it, until the test ends. */
export async function createSandbox(t, node, name) {
  const host = lab.host(node);
  const path = `/var/run/netns/${name}`;
  const remove = () => attempt(host.enter(["ip", "netns", "delete", name]));
  await host.run(["ip", "netns", "add", name]);
  t.after(remove);
  return { path, remove, ...host.innerNetwork(path) };
}
