/** Joins the Debian node to a cluster with kubeadm, and runs kube-proxy on it. */
import { readFileSync, writeFileSync } from "node:fs";
import type { V1CertificateSigningRequest } from "@kubernetes/client-node";
import { stringify } from "yaml";
import { waitFor } from "../../process/wait.ts";
import type { Lab } from "../lab.ts";
import { statePath } from "../state.ts";
import { addressOn, DEBIAN_NODE, type LabOptions, SERVICE_RANGES } from "../topology.ts";
import { KUBE_PROXY_FILES } from "./disk.ts";
import { type DebianNode, EMULATION_PATIENCE } from "./machine.ts";

const KUBEADM_API = "kubeadm.k8s.io/v1beta4";
const PATIENCE = `${EMULATION_PATIENCE.timeoutMs}ms`;
const JOIN_CONFIG = "/root/join.yaml";

export async function joinWithKubeadm(lab: Lab, node: DebianNode): Promise<void> {
  const { topology } = lab;
  const bootstrapToken = await prepareCluster(lab);
  // Without IPv6 in its kernel, the machine has only some of the addresses that it was planned with.
  const held = await node.run(["ip", "-brief", "address"]);
  const addresses = topology.nodeFamilies
    .map((family) => addressOn(topology.underlays[0], DEBIAN_NODE, family))
    .filter((address) => held.includes(` ${address}/`));
  const config = {
    apiVersion: KUBEADM_API,
    kind: "JoinConfiguration",
    discovery: { bootstrapToken },
    nodeRegistration: {
      kubeletExtraArgs: [
        { name: "node-ip", value: addresses.join() },
        // Measuring every cgroup each 10 s would take much of the emulated CPU.
        { name: "housekeeping-interval", value: "1m" },
      ],
    },
    timeouts: { kubeletHealthCheck: PATIENCE, tlsBootstrap: PATIENCE },
  };
  await node.writeFile(JOIN_CONFIG, stringify(config));
  await node.run(["kubeadm", "join", `--config=${JOIN_CONFIG}`]);
  await approveServingCertificate(lab, node);

  const credentials = statePath("clusters", lab.cluster().name, `${lab.cluster().nodes[0]}-proxy.conf`);
  await node.writeFile(KUBE_PROXY_FILES.kubeconfig, readFileSync(credentials, "utf8"));
  await configureKubeProxy(node, topology.options.proxyMode);
  await node.run(["systemctl", "start", "kube-proxy"]);
}

/** It takes effect when kube-proxy next starts. A change of mode needs a reboot, to clear the old rules. */
export function configureKubeProxy(
  node: DebianNode,
  mode: LabOptions["proxyMode"] | "ipvs",
  clusterCIDR = "",
): Promise<void> {
  const config = {
    apiVersion: "kubeproxy.config.k8s.io/v1alpha1",
    kind: "KubeProxyConfiguration",
    mode,
    clusterCIDR,
    clientConnection: { kubeconfig: KUBE_PROXY_FILES.kubeconfig },
  };
  return node.writeFile(KUBE_PROXY_FILES.config, stringify(config));
}

/** The lab's control plane is not kubeadm's, so this runs the phases of `kubeadm init` that a join relies on. */
async function prepareCluster(lab: Lab): Promise<object> {
  const cluster = lab.cluster();
  const { serviceFamilies, management } = lab.topology;
  const first = lab.host(cluster.nodes[0] ?? "");
  const kubeadm = (...args: string[]): Promise<string> =>
    first.run([statePath("programs", "kubeadm"), ...args]);
  const access = `--kubeconfig=${cluster.insideKubeconfig}`;
  const advertiseAddress = addressOn(management, lab.plan(first.name), serviceFamilies[0]);
  const documents = [
    { apiVersion: KUBEADM_API, kind: "InitConfiguration", localAPIEndpoint: { advertiseAddress } },
    {
      apiVersion: KUBEADM_API,
      kind: "ClusterConfiguration",
      // Left unset, it is looked up on the Internet.
      kubernetesVersion: (await kubeadm("version", "--output=short")).trim(),
      networking: { serviceSubnet: serviceFamilies.map((family) => SERVICE_RANGES[family].cidr).join() },
    },
    {
      apiVersion: "kubelet.config.k8s.io/v1beta1",
      kind: "KubeletConfiguration",
      // The lab's API server checks kubelets' certificates.
      serverTLSBootstrap: true,
      runtimeRequestTimeout: PATIENCE,
      resolvConf: "/etc/resolv.conf",
    },
  ];
  const config = first.path("kubeadm.yaml");
  writeFileSync(config, documents.map((document) => stringify(document)).join("---\n"));
  await kubeadm("init", "phase", "upload-config", "all", `--config=${config}`, access);
  await kubeadm("init", "phase", "bootstrap-token", `--config=${config}`, access);

  const command = await kubeadm("token", "create", "--print-join-command", access);
  const [, apiServerEndpoint, token, hash] =
    /join (\S+) --token (\S+) --discovery-token-ca-cert-hash (\S+)/.exec(command) ?? [];
  if (!hash) throw new Error(`kubeadm printed no join command: ${command}`);
  return { apiServerEndpoint, token, caCertHashes: [hash] };
}

/** Kubernetes leaves this approval to an administrator. */
async function approveServingCertificate(lab: Lab, node: DebianNode): Promise<void> {
  const cluster = lab.cluster();
  const selector = "--field-selector=spec.signerName=kubernetes.io/kubelet-serving";
  const request = await waitFor(
    `${node.name} to ask for a serving certificate`,
    async () =>
      (await cluster.list<V1CertificateSigningRequest>("csr", selector)).find(
        ({ spec }) => spec.username === `system:node:${node.name}`,
      )?.metadata?.name,
    EMULATION_PATIENCE,
  );
  await cluster.kubectl(["certificate", "approve", request]);
}
