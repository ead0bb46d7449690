/** One ClusterIP Service in front of the receivers of all the networks, with a port for each. */
import { isIP } from "node:net";
import { FAMILIES, type Family } from "../../link/wire/address.ts";
import type { Workspace } from "../probes/pods.ts";
import { IPERF_PORT } from "../probes/traffic.ts";
import type { Endpoint } from "./baselines.ts";
import { NETWORKS, type Network } from "./measure.ts";

const NAME = "receivers";

export function servicePort(network: Network): number {
  return 8000 + NETWORKS.indexOf(network);
}

/** Returns the Service's address in each family that the cluster gives it. */
export async function createService(
  workspace: Workspace,
  receivers: Readonly<Record<Network, Endpoint>>,
): Promise<Map<Family, string>> {
  const namespace = workspace.name;
  const slices = NETWORKS.flatMap((network) =>
    FAMILIES.map((family) => ({
      apiVersion: "discovery.k8s.io/v1",
      kind: "EndpointSlice",
      metadata: { name: `${network}-${family}`, namespace, labels: { "kubernetes.io/service-name": NAME } },
      addressType: `IPv${family}`,
      ports: [{ name: network, port: IPERF_PORT }],
      endpoints: [{ addresses: [receivers[network].address(family)] }],
    })),
  );
  const ports = NETWORKS.map((network) => ({ name: network, port: servicePort(network) }));
  const spec = { ipFamilyPolicy: "PreferDualStack", ports };
  await workspace.cluster.apply(
    { apiVersion: "v1", kind: "Service", metadata: { name: NAME, namespace }, spec },
    ...slices,
  );
  const addresses = await workspace.kubectl([
    "get",
    "service",
    NAME,
    "--output=jsonpath={.spec.clusterIPs[*]}",
  ]);
  return new Map(addresses.split(" ").map((address) => [isIP(address) as Family, address]));
}
