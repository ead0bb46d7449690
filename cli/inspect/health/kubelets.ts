/**
 * These findings come from the kubelets. A node may be unable to start a pod though its agent sees nothing wrong,
 * as when the container runtime rejects the CNI configuration, or the node is down and its AeroClient is stale.
 */

import {
  type AeroClient,
  type AeroLink,
  EVENTS,
  NODES,
  type Node,
  PODS,
  type Pod,
} from "../../../api/kinds.ts";
import { isTerminating, keyOf } from "../../../api/object.ts";
import type { ApiClient, Selection } from "../../../kube/client/client.ts";
import { ApiError } from "../../../kube/client/errors.ts";
import { findCondition, isTrue, readyCondition } from "../../../kube/resources/conditions.ts";
import { hasLabels } from "../../../kube/resources/selectors.ts";
import type { Installation } from "../cluster/installation.ts";
import type { Finding } from "./findings.ts";
import { aboutNode } from "./findings.ts";

/** The kubelet sets this once a pod has its network. */
const HAS_NETWORK = "PodReadyToStartContainers";
const MAX_QUOTE_CHARS = 400;
/** Each costs a request. */
const MAX_WAITING_NODES = 50;
const LINUX: Selection = { labelSelector: "kubernetes.io/os=linux" };

/** The latest message for each pod, by its UID. */
type SandboxErrors = ReadonlyMap<string | undefined, string | undefined>;

export async function kubeletFindings(installation: Installation): Promise<Finding[]> {
  const { api } = installation;
  const clients = Map.groupBy(installation.clients, ({ spec }) => spec.node);
  const ofNodes = async (): Promise<Finding[]> =>
    (await api.list(NODES, LINUX)).flatMap((node) =>
      judgeNode(installation.links, clients.get(node.metadata.name) ?? [], node),
    );
  const found = await Promise.all([
    ofNodes().catch((error) => unchecked("its nodes", error)),
    waitingPodFindings(api).catch((error) => unchecked("pods that wait for a network", error)),
    multusFindings(api).catch((error) => unchecked("pods that wait for a network", error)),
  ]);
  return found.flat();
}

function judgeNode(links: readonly AeroLink[], clients: readonly AeroClient[], node: Node): Finding[] {
  const { name, labels } = node.metadata;
  const failure = (cause: string, mend: string, check: Finding["check"] = "install"): Finding[] => [
    { severity: "failure", check, ...aboutNode(name), cause, mend },
  ];
  const joined = clients.map(({ spec }) => spec.link);
  const selecting = links.filter((link) => !isTerminating(link) && hasLabels(labels, link.spec.nodeSelector));
  const ready = readyCondition(node);
  if (ready?.status === "False" && ready.message?.includes("NetworkPluginNotReady")) {
    const mend =
      "See the container runtime's log. It must read the CNI folders that the chart's platform or agent values name.";
    return failure(`its container runtime has no network: ${quote(ready.message)}`, mend, "cni");
  }
  const unavailable = findCondition(node, "NetworkUnavailable");
  if (unavailable?.status === "True") {
    const mend = "Aerolink clears this once the node's AeroClient is Ready. Stop whatever sets it again.";
    const cause = `it has the condition NetworkUnavailable, so no pod is scheduled there: ${quote(unavailable.message)}`;
    return failure(cause, mend, "cni");
  }
  if (ready?.status !== "True" && joined.length + selecting.length > 0) {
    const cause = `it is not Ready: ${quote(ready?.message ?? "its kubelet has not reported")}`;
    return failure(cause, "See that the node is up, and its kubelet's log.");
  }
  return selecting
    .filter(({ metadata }) => !joined.includes(metadata.name))
    .flatMap(({ metadata }) =>
      failure(`link ${metadata.name} selects it, but it has no AeroClient`, "See the operator's log."),
    );
}

/** One finding for each node, about the newest pod whose sandbox has failed there. */
async function waitingPodFindings(api: ApiClient): Promise<Finding[]> {
  const failed: Pod[] = [];
  let errors: SandboxErrors | undefined;
  for await (const { items } of api.pages(PODS, { fieldSelector: "status.phase=Pending,spec.nodeName!=" })) {
    const waiting = items.filter((pod) => needsNetwork(pod) && !isTrue(pod, HAS_NETWORK));
    if (waiting.length > 0) errors ??= await sandboxErrors(api);
    // A large rollout has thousands of pending pods. If no sandbox has failed, the rest need not be read.
    if (errors?.size === 0) return [];
    failed.push(...waiting.filter(({ metadata }) => errors?.has(metadata.uid)));
  }
  failed.sort((a, b) => createdAt(a).localeCompare(createdAt(b)));
  const newest = new Map(failed.map((pod) => [pod.spec?.nodeName ?? "", pod]));
  const judge = async ([node, pod]: [string, Pod]): Promise<Finding> => {
    const others = await api.list(PODS, { fieldSelector: `spec.nodeName=${node}` });
    // If a later pod has started there, the fault is this pod's own, such as a wrong annotation.
    const nodeWorks = others.some(
      (it) => needsNetwork(it) && isTrue(it, HAS_NETWORK) && createdAt(it) > createdAt(pod),
    );
    const error = sandboxError(errors?.get(pod.metadata.uid));
    const mend = error.includes("failed to find plugin")
      ? "Set the chart's agent.cniBinDir to the folder in which the runtime looks for plugins."
      : "See `kubectl describe pod`, and the log of that node's agent.";
    const cause = `pod ${keyOf(pod.metadata)} cannot start: ${error}`;
    const severity = nodeWorks ? "warning" : "failure";
    return { severity, check: "install", ...aboutNode(node), cause, mend };
  };
  return Promise.all([...newest].slice(0, MAX_WAITING_NODES).map(judge));
}

async function sandboxErrors(api: ApiClient): Promise<SandboxErrors> {
  const events = await api.list(EVENTS, { fieldSelector: "reason=FailedCreatePodSandBox" });
  events.sort((a, b) => (a.lastTimestamp ?? "").localeCompare(b.lastTimestamp ?? ""));
  return new Map(events.map(({ involvedObject, message }) => [involvedObject.uid, message]));
}

/** Multus's daemon runs our plugin inside its own container, and so under its memory limit. */
async function multusFindings(api: ApiClient): Promise<Finding[]> {
  const pods = await api.list(PODS, { labelSelector: "app in (multus,rke2-multus)" });
  return pods.flatMap(({ metadata, spec: { nodeName = "" } = {}, status }): Finding[] => {
    const killed = status?.containerStatuses?.find(({ state, lastState }) =>
      [state, lastState].some((it) => it?.terminated?.reason === "OOMKilled"),
    );
    if (!killed) return [];
    return [
      {
        severity: killed.state?.running ? "warning" : "failure",
        check: "cni",
        ...aboutNode(nodeName),
        cause: `Multus's pod ${keyOf(metadata)} ran out of memory`,
        mend: "Raise its memory limit: each call of Aerolink's plugin that runs at the same time counts against it.",
      },
    ];
  });
}

/** The message of a FailedCreatePodSandBox Event, without the runtime's own words and the sandbox's id. */
export function sandboxError(message = ""): string {
  return quote(
    message.replace(/^.*for sandbox "\w+": /s, "").replace(/^.*"aerolink".*? failed \(add\): /s, ""),
  );
}

/** A user who may read only Aerolink's resources still gets the rest, and is told what is missing. */
function unchecked(what: string, error: unknown): Finding[] {
  if (!(error instanceof ApiError && error.code === 403)) throw error;
  const cause = `${what} could not be checked: ${quote(error.message)}`;
  const mend = "Run this as a user who may list nodes, pods and events in every namespace.";
  return [{ severity: "warning", check: "install", subject: "the cluster", cause, mend }];
}

function needsNetwork(pod: Pod): boolean {
  return !pod.spec?.hostNetwork && !isTerminating(pod);
}

function createdAt({ metadata }: Pod): string {
  return metadata.creationTimestamp ?? "";
}

function quote(message = "no reason was given"): string {
  return message.slice(0, MAX_QUOTE_CHARS);
}
