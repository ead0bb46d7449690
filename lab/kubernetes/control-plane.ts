/** etcd, the API server and the controllers. They run on a cluster's first node, and so can reach its pods. */
import { generateKeyPairSync } from "node:crypto";
import { writeFileSync } from "node:fs";
import { waitFor } from "../../process/wait.ts";
import { SWITCH } from "../machine/network.ts";
import { listeningPort } from "../machine/proc.ts";
import { Sandbox } from "../machine/sandbox.ts";
import { statePath } from "../state.ts";
import { addressOn, type ClusterPlan, hostAndPort, SERVICE_RANGES, type Topology } from "../topology.ts";
import { Authority } from "./authority.ts";
import { Cluster } from "./cluster.ts";

/** What a node needs to join. */
export interface ControlPlane {
  readonly authority: Authority;
  readonly url: string;
}

const API_PORT = 6443;
const ADMIN = { user: "admin", group: "system:masters" };
const CONTROLLER_FLAGS = {
  "leader-elect": false,
  "secure-port": 0,
  "kube-api-qps": 200,
  "kube-api-burst": 400,
};

/** Returns once the API server is ready. */
export async function startControlPlane(plan: ClusterPlan, topology: Topology): Promise<ControlPlane> {
  const path = (file: string): string => statePath("clusters", plan.name, file);
  const [first] = plan.nodes;
  const node = new Sandbox(first.name);
  const daemon = (program: string, flags: Record<string, string | number | boolean>): Promise<void> =>
    node.startDaemon(program, [
      program,
      ...Object.entries(flags).map(([name, value]) => `--${name}=${value}`),
    ]);

  const [family] = topology.serviceFamilies;
  const address = addressOn(topology.management, first, family);
  const url = `https://${hostAndPort(address, API_PORT)}`;
  const serviceRanges = topology.serviceFamilies.map((each) => SERVICE_RANGES[each].cidr).join(",");

  await daemon("etcd", {
    "data-dir": node.path("disk", "etcd"),
    "unsafe-no-fsync": true,
    "log-level": "warn",
  });

  const authority = await Authority.create(plan.name, path("."));
  const serviceName = "kubernetes.default.svc";
  const serving = await authority.issue("apiserver", {
    user: "kube-apiserver",
    hosts: [
      "127.0.0.1",
      address,
      SERVICE_RANGES[family].apiServer,
      serviceName,
      `${serviceName}.cluster.local`,
    ],
  });
  const toKubelets = await authority.issue("apiserver-to-kubelets", { ...ADMIN, user: "kube-apiserver" });
  const tokenKey = path("service-accounts.key");
  const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  writeFileSync(tokenKey, privateKey.export({ type: "sec1", format: "pem" }), { mode: 0o600 });

  await daemon("kube-apiserver", {
    "etcd-servers": "http://127.0.0.1:2379",
    "advertise-address": address,
    "secure-port": API_PORT,
    "service-cluster-ip-range": serviceRanges,
    "allow-privileged": true,
    "authorization-mode": "Node,RBAC",
    "enable-admission-plugins": "NodeRestriction",
    "tls-cert-file": serving.cert,
    "tls-private-key-file": serving.key,
    "enable-bootstrap-token-auth": true,
    "client-ca-file": authority.root.cert,
    "service-account-issuer": `https://${serviceName}.cluster.local`,
    "service-account-key-file": tokenKey,
    "service-account-signing-key-file": tokenKey,
    "kubelet-preferred-address-types": "Hostname",
    "kubelet-certificate-authority": authority.root.cert,
    "kubelet-client-certificate": toKubelets.cert,
    "kubelet-client-key": toKubelets.key,
  });

  const port = await exposeOnLoopback(node, path("api.sock"), plan.name);
  await authority.writeKubeconfig("admin", ADMIN, `https://127.0.0.1:${port}`);
  await authority.writeKubeconfig("admin-inside", ADMIN, url);
  const cluster = new Cluster(plan);
  await waitFor(`the API server of ${plan.name}`, () => cluster.kubectl(["get", "--raw=/readyz"]), {
    timeoutMs: 180_000,
    intervalMs: 1_000,
  });

  const kubeconfigOf = (program: string): Promise<string> =>
    authority.writeKubeconfig(program, { user: `system:${program}` }, url);
  await daemon("kube-controller-manager", {
    ...CONTROLLER_FLAGS,
    kubeconfig: await kubeconfigOf("kube-controller-manager"),
    "use-service-account-credentials": true,
    "service-account-private-key-file": tokenKey,
    "root-ca-file": authority.root.cert,
    // For `kubeadm join`.
    controllers: "*,bootstrapsigner",
    "cluster-signing-cert-file": authority.root.cert,
    "cluster-signing-key-file": authority.root.key,
    "service-cluster-ip-range": serviceRanges,
    "node-monitor-period": "1s",
    // The default is a folder under /usr, which a node shares with the machine.
    "flex-volume-plugin-dir": "/var/lib/kubelet/volume-plugins",
  });
  await daemon("kube-scheduler", { ...CONTROLLER_FLAGS, kubeconfig: await kubeconfigOf("kube-scheduler") });
  return { authority, url };
}

/** Joins a port on the machine's loopback to the API server by a Unix socket, which needs no interface or route. */
async function exposeOnLoopback(node: Sandbox, socket: string, cluster: string): Promise<number> {
  const socat = ["socat", "-t", "60"];
  const listening = "fork,backlog=256";
  await node.startDaemon("api-socket", [
    ...socat,
    `UNIX-LISTEN:${socket},${listening},mode=600`,
    `TCP4:127.0.0.1:${API_PORT},nodelay`,
  ]);
  // In the machine's network, but among the switch's processes, so that it ends with the lab.
  // The kernel picks the port as socat binds: one that is picked beforehand can go to another cluster too.
  const command = [...socat, `TCP4-LISTEN:0,${listening},bind=127.0.0.1,nodelay`, `UNIX-CONNECT:${socket}`];
  await SWITCH.startDaemon(`api-port-${cluster}`, command, ["--pid"]);
  return waitFor(`a port for the API server of ${cluster}`, () => listeningPort(command), { intervalMs: 50 });
}
