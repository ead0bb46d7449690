/** Cluster DNS: CoreDNS in ordinary pods, behind the Service whose address the kubelets hand out. */
import { createHash } from "node:crypto";
import { settleAll } from "../process/attempts.ts";
import { dnsImage } from "./images/program-images.ts";
import { referenceOf, spreadImage } from "./install.ts";
import type { Lab } from "./lab.ts";
import { step } from "./support/progress.ts";
import { type Families, PUBLIC_LABEL, SERVICE_RANGES } from "./topology.ts";

const NAMESPACE = "kube-system";
const NAME = "coredns";
const LABELS = { "k8s-app": "kube-dns" };
const METADATA = { name: NAME, namespace: NAMESPACE, labels: LABELS };
const REPLICAS = 2;
const READY_PORT = 8181;

// No `forward`: the lab has no way out, so other names fail at once. lab/programs/coredns lists the plugins.
// The chart lets the account `coredns` read ServiceImports.
const COREFILE = `.:53 {
    errors
    ready :${READY_PORT}
    kubernetes cluster.local clusterset.local in-addr.arpa ip6.arpa {
        multicluster clusterset.local
        pods insecure
    }
}
`;

/** Needs the pod network. Returns once the pods are ready. */
export async function installDns(lab: Lab): Promise<void> {
  const image = await dnsImage();
  await spreadImage(lab, image, "CoreDNS");
  const objects = [...access(), ...servers(referenceOf(image)), service(lab.topology.serviceFamilies)];
  await step("Starting cluster DNS", () =>
    settleAll(
      lab.clusters.map(async (cluster) => {
        await cluster.apply(...objects);
        await cluster.rolledOut(`deployment/${NAME}`, NAMESPACE);
      }),
    ),
  );
}

function access(): object[] {
  const apiGroup = "rbac.authorization.k8s.io";
  const verbs = ["list", "watch"];
  return [
    { apiVersion: "v1", kind: "ServiceAccount", metadata: METADATA },
    {
      apiVersion: `${apiGroup}/v1`,
      kind: "ClusterRole",
      metadata: { name: NAME },
      rules: [
        { apiGroups: [""], resources: ["namespaces", "services"], verbs },
        { apiGroups: ["discovery.k8s.io"], resources: ["endpointslices"], verbs },
      ],
    },
    {
      apiVersion: `${apiGroup}/v1`,
      kind: "ClusterRoleBinding",
      metadata: { name: NAME },
      roleRef: { apiGroup, kind: "ClusterRole", name: NAME },
      subjects: [{ kind: "ServiceAccount", name: NAME, namespace: NAMESPACE }],
    },
  ];
}

function servers(image: string): object[] {
  const pod = {
    serviceAccountName: NAME,
    // A test that upsets a NAT should not upset DNS as well.
    nodeSelector: { [PUBLIC_LABEL]: "true" },
    dnsPolicy: "Default",
    terminationGracePeriodSeconds: 1,
    volumes: [{ name: "config", configMap: { name: NAME } }],
    containers: [
      {
        name: NAME,
        image,
        imagePullPolicy: "Never",
        args: ["-conf", "/etc/coredns/Corefile"],
        volumeMounts: [{ name: "config", mountPath: "/etc/coredns" }],
        readinessProbe: {
          httpGet: { path: "/ready", port: READY_PORT },
          periodSeconds: 2,
          timeoutSeconds: 5,
        },
      },
    ],
  };
  // CoreDNS reads its file once, so a change to that has to replace the pods.
  const annotations = { corefile: createHash("sha256").update(COREFILE).digest("hex") };
  return [
    { apiVersion: "v1", kind: "ConfigMap", metadata: METADATA, data: { Corefile: COREFILE } },
    {
      apiVersion: "apps/v1",
      kind: "Deployment",
      metadata: METADATA,
      spec: {
        replicas: REPLICAS,
        selector: { matchLabels: LABELS },
        template: { metadata: { labels: LABELS, annotations }, spec: pod },
      },
    },
  ];
}

function service(families: Families): object {
  return {
    apiVersion: "v1",
    kind: "Service",
    metadata: { ...METADATA, name: "kube-dns" },
    spec: {
      selector: LABELS,
      ipFamilyPolicy: "PreferDualStack",
      clusterIP: SERVICE_RANGES[families[0]].dns,
      clusterIPs: families.map((family) => SERVICE_RANGES[family].dns),
      ports: [
        { name: "dns", port: 53, protocol: "UDP" },
        { name: "dns-tcp", port: 53, protocol: "TCP" },
      ],
    },
  };
}
