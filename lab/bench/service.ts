/** One ClusterIP Service in front of the receivers of all the networks, with a port for each. */
import { isIP } from "node:net";
import { FAMILIES, type Family } from "../../link/wire/ip/address.ts";
import type { Workspace } from "../fixtures/pods.ts";
import { IPERF_PORT } from "../probes/traffic.ts";
import type { Endpoint } from "./baselines.ts";
import { NETWORKS, type Network } from "./measure.ts";

export const PROTOCOLS = ["TCP", "UDP"] as const;
const NAME = "receivers";

export function servicePort(network: Network): number {
  return 8000 + NETWORKS.indexOf(network);
}

/** Returns the Service's address in each family that the cluster gives it. */
export async function createService(
  workspace: Workspace,
  receivers: Readonly<Partial<Record<Network, Endpoint>>>,
): Promise<Map<Family, string>> {
  const namespace = workspace.name;
  const served = Object.entries(receivers) as [Network, Endpoint][];
  const slices = served.flatMap(([network, receiver]) =>
    FAMILIES.map((family) => ({
      apiVersion: "discovery.k8s.io/v1",
      kind: "EndpointSlice",
      metadata: { name: `${network}-${family}`, namespace, labels: { "kubernetes.io/service-name": NAME } },
      addressType: `IPv${family}`,
      ports: portsOf(network, IPERF_PORT),
      endpoints: [{ addresses: [receiver.address(family)] }],
    })),
  );
  const ports = served.flatMap(([network]) => portsOf(network, servicePort(network)));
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

function portsOf(network: Network, port: number): object[] {
  return PROTOCOLS.map((protocol) => ({ name: `${network}-${protocol.toLowerCase()}`, protocol, port }));
}
