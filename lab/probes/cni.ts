/** Calls a node's installed plugins by hand, as Multus or a container runtime would. */
import type { Sandbox } from "../machine/sandbox.ts";
import { attempt } from "../support/run.ts";

export const PLUGIN = "/opt/cni/bin/aerolink";

export interface Call {
  readonly pod: { readonly namespace?: string; readonly name: string; readonly uid: string };
  readonly container: string;
  /** A path on the node. */
  readonly netns: string;
  readonly ifname: string;
}

/** The fields of a result and of an error that are read here. */
export interface Answer {
  readonly ips?: readonly { readonly address: string }[];
  readonly msg?: string;
}

export async function callPlugin(
  node: Sandbox,
  program: string,
  command: string,
  config: object,
  { pod, container, netns, ifname }: Call,
): Promise<Answer | undefined> {
  const env = {
    CNI_COMMAND: command,
    CNI_CONTAINERID: container,
    CNI_NETNS: netns,
    CNI_IFNAME: ifname,
    CNI_PATH: "/opt/cni/bin",
    CNI_ARGS: `IgnoreUnknown=true;K8S_POD_NAMESPACE=${pod.namespace};K8S_POD_NAME=${pod.name};K8S_POD_UID=${pod.uid}`,
  };
  const input = JSON.stringify({ cniVersion: "1.0.0", ...config });
  const { stdout } = await attempt(node.enter([program]), { env, input });
  return stdout ? JSON.parse(stdout) : undefined;
}
