/** One ClusterIP Service in front of the receivers of all the networks, with a port for each, and a policy around them. */
import { isIP } from "node:net";
import { FAMILIES, type Family } from "../../link/wire/ip/address.ts";
import { waitFor } from "../../process/wait.ts";
import type { Workspace } from "../fixtures/pods.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { Metrics } from "../probes/metrics.ts";
import { IPERF_PORT, ping, type Route, requestTime } from "../probes/traffic.ts";
import type { Endpoint, Pair } from "./baselines.ts";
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

/** Resolves once the nodes enforce it. The pods may then use one port, with `peers`, and nothing else. */
export async function denyByDefault(
  workspace: Workspace,
  nodes: readonly Sandbox[],
  [sender, receiver]: Pair<Endpoint>,
  peers: readonly object[] = [{ podSelector: {} }],
): Promise<void> {
  const policy = (name: string, rules: object): object => ({
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name, namespace: workspace.name },
    spec: { podSelector: {}, policyTypes: ["Ingress", "Egress"], ...rules },
  });
  const ports = PROTOCOLS.map((protocol) => ({ protocol, port: IPERF_PORT }));
  await workspace.cluster.apply(
    policy("default-deny", {}),
    policy("one-port", { ingress: [{ from: peers, ports }], egress: [{ to: peers, ports }] }),
  );
  for (const node of nodes) {
    await waitFor(`${node.name} to apply the policies`, async () => {
      const metrics = await Metrics.scrape([node]);
      return (
        metrics.sum("aerolink_policy_in_sync") === 1 && metrics.sum("aerolink_policy_isolated_interfaces") > 0
      );
    });
  }
  if ((await ping(sender.place, receiver.address(4))).length > 0)
    throw new Error("The sender can ping the receiver, so the default deny is not in force");
}

function portsOf(network: Network, port: number): object[] {
  return PROTOCOLS.map((protocol) => ({ name: `${network}-${protocol.toLowerCase()}`, protocol, port }));
}

/** Resolves once a request by this route is answered. */
export async function awaitService(route: Route): Promise<void> {
  await waitFor("kube-proxy to take up the Service", () => requestTime(route, 1), { timeoutMs: 60_000 });
}
