/** Calling a node's installed plugins by hand, as Multus or a container runtime would. */
import { attempt, cluster, lab } from "./index.ts";

/** Gives the plugin's result or error, or nothing. `netns` is a path on the pod's node. */
export async function callPlugin(program, command, config, { space, pod, container, netns, ifname }) {
  const { uid } = (await cluster.get("pod", pod.name, space.flag)).metadata;
  const env = {
    CNI_COMMAND: command,
    CNI_CONTAINERID: container,
    CNI_NETNS: netns,
    CNI_IFNAME: ifname,
    CNI_PATH: "/opt/cni/bin",
    CNI_ARGS: `IgnoreUnknown=true;K8S_POD_NAMESPACE=${space.name};K8S_POD_NAME=${pod.name};K8S_POD_UID=${uid}`,
  };
  const input = JSON.stringify({ cniVersion: "1.0.0", ...config });
  const { stdout } = await attempt(lab.host(pod.node).enter([program]), { env, input });
  return stdout ? JSON.parse(stdout) : undefined;
}

export const PLUGIN = "/opt/cni/bin/aerolink";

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
