/** This file builds the Deployment and PodDisruptionBudget of a link's Servers, or of its Relays. */
import { createHash } from "node:crypto";
import type { V1Container, V1PodSpec } from "@kubernetes/client-node";
import type { AeroLink, Deployment, DisruptionBudget } from "../../../api/kinds.ts";
import { BGP_ANNOTATION, GROUP, LABELS, linkPorts } from "../../../api/names.ts";
import type { Draft, Wire } from "../../../api/object.ts";
import { needsWireGuard } from "../../../kube/settings/encryption.ts";
import type { Config } from "../../config.ts";
import { OS_LABEL } from "../../nodes/selection.ts";
import type { Ownership } from "../../reconcile/ownership.ts";
import { BPF_VOLUME, TUN_VOLUME, volumesAndMounts, WIREGUARD_VOLUME } from "./host-volumes.ts";
import { ROLES, type Role, tolerationsOf } from "./placement.ts";

/** On each Server's or Relay's pod: a digest of the template that it was made from. */
export const TEMPLATE_ANNOTATION = `${GROUP}/template`;

const DEFAULT_RESOURCES = { requests: { cpu: "200m", memory: "128Mi" } };
/** Gives Clients time to register with a new Server before the rollout takes the next one. */
const MIN_READY_SECONDS = 5;
const CONTROL_PLANE = "node-role.kubernetes.io/control-plane";

export interface WorkloadInput {
  readonly link: AeroLink;
  readonly role: Role;
  readonly port: number;
  readonly replicas: number;
  /** A pod's token dies with its service account, so a new account needs new pods. */
  readonly accountUid: string;
  readonly ownership: Ownership;
  readonly config: Config;
}

export interface Workload {
  readonly deployment: Draft<Deployment>;
  readonly budget: Draft<DisruptionBudget>;
  readonly templateDigest: string;
}

export function workloadName(link: string, role: Role): string {
  return `aerolink-${role}-${link}`;
}

/** The link that a Deployment or PodDisruptionBudget of this name would be for. */
export function linkOfWorkload(name: string): string | undefined {
  const start = ROLES.map((role) => workloadName("", role)).find((prefix) => name.startsWith(prefix));
  return start && name.slice(start.length);
}

export function selectorOf(link: string, role: Role): Record<string, string> {
  return { [LABELS.name]: "aerolink", [LABELS.component]: role, [LABELS.link]: link };
}

export function planWorkload(input: WorkloadInput): Workload {
  const { link, role, replicas, ownership, config } = input;
  const matchLabels = selectorOf(link.metadata.name, role);
  const labels = { ...ownership.labels, ...matchLabels };
  const metadata = {
    ...ownership,
    name: workloadName(link.metadata.name, role),
    namespace: config.namespace,
    labels,
  };
  const spec = podSpec(input);
  const templateDigest = createHash("sha256")
    .update(JSON.stringify([spec, input.accountUid]))
    .digest("hex")
    .slice(0, 16);
  return {
    templateDigest,
    deployment: {
      metadata,
      spec: {
        replicas,
        selector: { matchLabels },
        minReadySeconds: MIN_READY_SECONDS,
        revisionHistoryLimit: 2,
        // No surge: where every node runs one, a new pod cannot start until an old one frees its ports.
        strategy: { type: "RollingUpdate", rollingUpdate: { maxSurge: 0, maxUnavailable: 1 } },
        template: {
          metadata: {
            labels,
            annotations: { [TEMPLATE_ANNOTATION]: templateDigest, [BGP_ANNOTATION]: "tls" },
          },
          spec,
        },
      },
    },
    budget: {
      metadata,
      // One may always go, even the only one, and so may any that is broken: a drain waits, but ends.
      spec: { selector: { matchLabels }, maxUnavailable: 1, unhealthyPodEvictionPolicy: "AlwaysAllow" },
    },
  };
}

/**
 * With no surge, a rollout starts by taking one pod from the old ReplicaSet. If `replicas` falls to that same
 * number before there is a new pod, Kubernetes' Deployment controller sees a scaling that it never finishes, and
 * the rollout stands for good. So such a fall waits for the first new pod, or for the refusal of one.
 */
export function safeReplicas(wanted: number, present: Deployment | undefined): number {
  const { metadata, spec, status } = present ?? {};
  if (wanted === 0 || spec?.replicas !== wanted + 1) return wanted;
  const isRefused = status?.conditions?.some(({ type }) => type === "ReplicaFailure");
  const isUnderWay =
    status?.observedGeneration === metadata?.generation && (status?.updatedReplicas || isRefused);
  return isUnderWay ? wanted : spec.replicas;
}

function podSpec(input: WorkloadInput): Wire<V1PodSpec> {
  const { link, role, config } = input;
  const labelSelector = { matchLabels: selectorOf(link.metadata.name, role) };
  return {
    hostNetwork: true,
    // Cluster DNS needs the pod network.
    dnsPolicy: "Default",
    enableServiceLinks: false,
    serviceAccountName: workloadName(link.metadata.name, role),
    priorityClassName: config.members.priorityClassName || undefined,
    imagePullSecrets:
      config.members.imagePullSecrets.length > 0 ? config.members.imagePullSecrets : undefined,
    terminationGracePeriodSeconds: 10,
    nodeSelector: { ...link.spec[`${role}s`].nodeSelector, ...link.spec.nodeSelector, [OS_LABEL]: "linux" },
    tolerations: tolerationsOf(link, role),
    affinity: {
      // Root on a Server's or Relay's node has the link's key, and workloads seldom run on these nodes.
      nodeAffinity: {
        preferredDuringSchedulingIgnoredDuringExecution: [
          { weight: 100, preference: { matchExpressions: [{ key: CONTROL_PLANE, operator: "Exists" }] } },
        ],
      },
      podAntiAffinity: {
        requiredDuringSchedulingIgnoredDuringExecution: [
          { labelSelector, topologyKey: "kubernetes.io/hostname" },
        ],
      },
    },
    topologySpreadConstraints: [
      {
        labelSelector,
        topologyKey: "topology.kubernetes.io/zone",
        maxSkew: 1,
        whenUnsatisfiable: "ScheduleAnyway",
      },
    ],
    containers: [container(input)],
    volumes: volumesOf(link, role).volumes,
  };
}

function container({ link, role, port, config }: WorkloadInput): V1Container {
  const ports = linkPorts(port);
  const hostPort = (name: string, number: number, protocol: string) => ({
    name,
    protocol,
    containerPort: number,
    hostPort: number,
  });
  const probe = (path: string) => ({ httpGet: { path, port: "monitoring" }, timeoutSeconds: 5 });
  const fromField = (name: string, fieldPath: string) => ({
    name,
    valueFrom: { fieldRef: { apiVersion: "v1", fieldPath } },
  });
  return {
    name: role,
    image: config.members.image,
    imagePullPolicy: config.members.imagePullPolicy,
    command: ["aerolink", role],
    env: [
      { name: "AEROLINK_LINK", value: link.metadata.name },
      fromField("NODE_NAME", "spec.nodeName"),
      fromField("POD_NAMESPACE", "metadata.namespace"),
      // The pod's own tmpfs. With an emptyDir, `kubectl drain` would refuse the node unless given a flag.
      { name: "AEROLINK_RUN_DIR", value: "/dev/shm/aerolink" },
      ...config.members.env,
    ],
    ports: [
      hostPort("aero", ports[role], "UDP"),
      hostPort("monitoring", ports[`${role}Monitoring`], "TCP"),
      ...(role === "relay"
        ? [hostPort("bgp", ports.relay, "TCP"), hostPort("peering", ports.peering, "TCP")]
        : [hostPort("hosts", ports.server, "TCP")]),
    ],
    // The process learns its ports from the API, so it cannot answer probes until it has reached that.
    startupProbe: { ...probe("/healthz"), periodSeconds: 1, failureThreshold: 600 },
    livenessProbe: { ...probe("/healthz"), periodSeconds: 10, failureThreshold: 6 },
    readinessProbe: { ...probe("/readyz"), periodSeconds: 2, failureThreshold: 3 },
    // The API takes a quantity as a number too, though the client library's type does not.
    resources: (link.spec[`${role}s`].resources as V1Container["resources"]) ?? DEFAULT_RESOURCES,
    // The link's Ready condition quotes this.
    terminationMessagePolicy: "FallbackToLogsOnError",
    securityContext: {
      // The maps that the node's agent pins belong to root.
      runAsUser: 0,
      // The agent's type. SELinux keeps an ordinary container from bpffs, and from maps that another type made.
      seLinuxOptions: { type: "spc_t" },
      allowPrivilegeEscalation: false,
      readOnlyRootFilesystem: true,
      capabilities: { drop: ["ALL"], add: capabilitiesOf(link, role) },
    },
    volumeMounts: volumesOf(link, role).volumeMounts,
  };
}

function runsTunnels(link: AeroLink, role: Role): boolean {
  return role === "relay" && link.status?.tunnelPorts !== undefined;
}

/** An encrypted link's Servers and Relays make a WireGuard device, which is a TUN where the kernel has no WireGuard. */
function volumesOf(link: AeroLink, role: Role): ReturnType<typeof volumesAndMounts> {
  if (needsWireGuard(link)) return volumesAndMounts([BPF_VOLUME, TUN_VOLUME, WIREGUARD_VOLUME]);
  return volumesAndMounts(runsTunnels(link, role) ? [BPF_VOLUME, TUN_VOLUME] : [BPF_VOLUME]);
}

function capabilitiesOf(link: AeroLink, role: Role): string[] {
  // The experimental UDP ports are below 1024.
  if (runsTunnels(link, role)) return ["BPF", "NET_ADMIN", "NET_BIND_SERVICE", "NET_RAW"];
  // On a node that has IPv6 off, what goes into WireGuard goes by a packet socket.
  if (needsWireGuard(link)) return ["BPF", "NET_ADMIN", "NET_RAW"];
  const installsRoutes = role === "relay" && link.status?.routerPrefixes !== undefined;
  return installsRoutes ? ["BPF", "NET_ADMIN"] : ["BPF"];
}
