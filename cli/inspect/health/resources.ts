/** These findings come from the conditions of Aerolink's resources and pods. No pod is asked. */

import type { AeroClient, AeroPeer, AeroPrefix, AeroTunnel, Pod } from "../../../api/kinds.ts";
import { FIRST_PORT, linkPorts } from "../../../api/names.ts";
import { isTerminating } from "../../../api/object.ts";
import {
  CHART_VALUES_APPLIED,
  ENCRYPTED,
  findCondition,
  isReady,
  isTrue,
  MTU_FITS,
  READY,
  readyCondition,
  type WithConditions,
} from "../../../kube/resources/conditions.ts";
import { componentOf, type Installation, isRunning } from "../cluster/installation.ts";
import { aboutNode, type Check, type Finding, hasFailure } from "./findings.ts";

/** Below this share of free prefixes, a pool is worth a warning. */
const LOW_POOL = 0.1;
const MAX_QUOTE_CHARS = 200;

export const MEND = {
  clock: "Set the clocks by NTP. Signed messages need them within 30 s of each other.",
  foreignCni:
    "Remove the other network, and its file from the node's CNI configuration folder, then recreate the pods that it attached. To keep it as the primary network, install with cni.primary=false.",
  proxy: "Change kube-proxy's configuration so, and restart it.",
  pool: "Add another AeroPrefix of that family to the link, or delete pods. `aeroctl leases -A` shows who holds what.",
} as const;

export function resourceFindings(installation: Installation): Finding[] {
  const { links, clients, prefixes, peers, tunnels, pods } = installation;
  const agents = new Map(
    // Of two on one node, the one that runs comes last, and so counts.
    pods
      .filter((pod) => componentOf(pod) === "agent")
      .sort((a, b) => Number(isRunning(a)) - Number(isRunning(b)))
      .map((pod) => [pod.spec?.nodeName, pod]),
  );
  return [
    ...missingParts(installation),
    ...pods.flatMap(podFindings),
    ...links.flatMap((link) =>
      [READY, "UniqueAddresses"].flatMap((type) =>
        unless(link, type, {
          check: "install",
          subject: `AeroLink ${link.metadata.name}`,
          mend: `See \`kubectl describe aerolink ${link.metadata.name}\`, and the operator's log.`,
        }),
      ),
    ),
    ...links.flatMap((link) =>
      unless(link, CHART_VALUES_APPLIED, {
        severity: "warning",
        check: "install",
        subject: `AeroLink ${link.metadata.name}`,
        mend: "Make the object and the chart's values agree, with `kubectl edit` or `helm upgrade`.",
      }),
    ),
    ...links.flatMap((link) =>
      unless(link, MTU_FITS, {
        severity: "warning",
        check: "mtu",
        subject: `AeroLink ${link.metadata.name}`,
        mend: "Lower the link's MTU, which pods get when they next start, or raise that interface's.",
      }),
    ),
    ...links.flatMap((link) =>
      unless(link, ENCRYPTED, {
        severity: "warning",
        check: "install",
        subject: `AeroLink ${link.metadata.name}`,
        mend: "Its encryption is being switched. If that lasts, open WireGuard's ports, and bring back or delete the nodes that are named.",
      }),
    ),
    ...clients.flatMap((client) => clientFindings(client, agents.get(client.spec.node))),
    ...prefixes.flatMap(poolFindings),
    ...peers.flatMap(peerFindings),
    ...tunnels.flatMap(tunnelFindings),
  ];
}

/** The condition's message, or that there is none yet. */
export function readiness(object: WithConditions): string {
  return readyCondition(object)?.message ?? "it has no status yet";
}

function missingParts({ pods, links, systemNamespace }: Installation): Finding[] {
  const about = { severity: "failure", check: "install", subject: `namespace ${systemNamespace}` } as const;
  const findings: Finding[] = [];
  if (!pods.some((pod) => componentOf(pod) === "operator")) {
    const mend = "Install the chart again. If Aerolink is in another namespace, give --system-namespace.";
    findings.push({ ...about, cause: "it has no operator", mend });
  }
  if (links.length === 0) {
    const mend = "Create an AeroLink named default, and an AeroPrefix for it.";
    findings.push({ ...about, subject: "the cluster", cause: "it has no AeroLink", mend });
  }
  return findings;
}

function podFindings(pod: Pod): Finding[] {
  const { metadata, spec, status } = pod;
  // A running agent says what is wrong in its AeroClients.
  const speaksForItself = componentOf(pod) === "agent" && isRunning(pod);
  if (isReady(pod) || isTerminating(pod) || speaksForItself) return [];
  const [container] = [...(status?.initContainerStatuses ?? []), ...(status?.containerStatuses ?? [])].filter(
    (it) => !it.ready,
  );
  const lastWords = (container?.state?.terminated ?? container?.lastState?.terminated)?.message
    ?.trim()
    .split("\n")
    .at(-1);
  const { reason, message } =
    container?.state?.waiting ?? status?.conditions?.find((it) => it.status === "False" && it.reason) ?? {};
  const why = [reason, (lastWords ?? message)?.slice(0, MAX_QUOTE_CHARS)].filter(Boolean).join(": ");
  return [
    {
      severity: "failure",
      check: "install",
      subject: `the ${componentOf(pod)}${spec?.nodeName ? ` on ${spec.nodeName}` : ""}`,
      cause: `pod ${metadata.name} is not ready${why && `: ${why}`}`,
      mend: `See \`kubectl -n ${metadata.namespace} describe pod\` and \`logs\` of that pod.`,
      nodes: spec?.nodeName ? [spec.nodeName] : [],
      silences: componentOf(pod) !== "operator" && !isRunning(pod),
    },
  ];
}

function clientFindings(client: AeroClient, agent: Pod | undefined): Finding[] {
  const { node, link } = client.spec;
  if (!node) {
    const mend = "Run `aeroctl join` on that host, or delete its AeroClient.";
    return unless(client, READY, {
      severity: "warning",
      check: "install",
      subject: `host ${client.metadata.name}`,
      mend,
    });
  }
  const about = aboutNode(node);
  if (!agent) {
    const mend = "See that the DaemonSet aerolink-agent selects the node, and tolerates its taints.";
    return [
      {
        ...about,
        severity: "failure",
        check: "install",
        cause: `it is on link ${link}, but has no agent`,
        mend,
        silences: true,
      },
    ];
  }
  const agentFailure = (cause: string): Finding => ({
    ...about,
    severity: "failure",
    check: "install",
    cause,
    mend: "See that the node is up, and the agent's log.",
  });
  // The AeroClient's status is stale while the agent is down. `podFindings` explains a pod that cannot start.
  if (!isRunning(agent))
    return podFindings(agent).length > 0
      ? []
      : [{ ...agentFailure("its agent is not running"), silences: true }];
  const { reason } = readyCondition(client) ?? {};
  const isCutOff = reason === "NotConnected";
  const clock = unless(client, "ClockInSync", {
    ...about,
    check: "clock",
    mend: MEND.clock,
    severity: isCutOff ? "failure" : "warning",
    silences: isCutOff,
  });
  const [check, mend]: [Check, string] =
    reason === "ForeignCniConfig"
      ? ["cni", MEND.foreignCni]
      : ["install", `See \`aeroctl doctor ${node}\`, and the agent's log.`];
  const unready = unless(client, READY, { ...about, check, mend }).filter(
    ({ cause }) => cause !== clock[0]?.cause,
  );
  const stopped =
    isReady(agent) || hasFailure([...unready, ...clock]) ? [] : [agentFailure("its agent is not ready")];
  const proxy = unless(client, "KubeProxyCompatible", {
    ...about,
    severity: "warning",
    check: "proxy",
    mend: MEND.proxy,
  });
  // Whatever else the agent reports as false leaves pods working, or Ready would be false too.
  const others = (client.status?.conditions ?? [])
    .filter(({ type }) => ![READY, "ClockInSync", "KubeProxyCompatible"].includes(type))
    // The link's own settings have turned that feature off.
    .filter(({ reason }) => reason !== "Disabled")
    .flatMap(({ type }) =>
      unless(client, type, {
        ...about,
        severity: "warning",
        check: "kernel",
        mend: `See the condition ${type} in \`kubectl describe aeroclient\`, and the agent's log.`,
      }),
    );
  return [...unready, ...stopped, ...clock, ...proxy, ...others];
}

export function poolFindings(prefix: AeroPrefix): Finding[] {
  const subject = `AeroPrefix ${prefix.metadata.name}`;
  const { capacity = 0, available = capacity } = prefix.status ?? {};
  const overlap = {
    check: "ranges",
    subject,
    mend: "Replace it with an AeroPrefix that overlaps nothing.",
  } as const;
  const conflict = findCondition(prefix, "Conflict");
  if (conflict?.status === "True") return [{ ...overlap, severity: "failure", cause: conflict.message }];
  if (!isTrue(prefix, "Accepted")) return unless(prefix, READY, overlap);
  const about = { check: "pools", subject, mend: MEND.pool } as const;
  const full = findCondition(prefix, "Full");
  if (full?.status === "True") return [{ ...about, severity: "failure", cause: full.message }];
  const cause = `${prefix.spec.cidr} is nearly full: ${available} of ${capacity} prefixes are free`;
  return available < LOW_POOL * capacity ? [{ ...about, severity: "warning", cause }] : [];
}

export function peerFindings(peer: AeroPeer): Finding[] {
  const about = { check: "peers", subject: `AeroPeer ${peer.metadata.name}` } as const;
  const { peering, relay } = linkPorts(peer.status?.remote?.port ?? FIRST_PORT);
  const mend = peer.spec.router
    ? "See that the router is up, and takes BGP from this cluster's Relays."
    : `See that the other cluster is up, by \`aeroctl status\` there, and that the two clusters' Relays reach each other at TCP ${peering} and UDP ${relay}.`;
  const severity = readyCondition(peer)?.reason === "Invited" ? "warning" : "failure";
  const down = unless(peer, READY, { ...about, mend, severity }).map((it) => ({
    ...it,
    cause: `the peer is not connected: ${it.cause}`,
  }));
  if (down.length > 0) return down;
  return unless(peer, "PrefixesAccepted", {
    ...about,
    severity: "warning",
    mend: "Change acceptPrefixes, here or in the other cluster.",
  });
}

export function tunnelFindings(tunnel: AeroTunnel): Finding[] {
  const mend = "See that the far end is up, and has the same format and options.";
  return unless(tunnel, READY, { check: "peers", subject: `AeroTunnel ${tunnel.metadata.name}`, mend });
}

/** A finding if the condition is false, or is Ready and missing. */
function unless(
  object: WithConditions,
  type: string,
  about: Omit<Finding, "cause" | "severity"> & Partial<Finding>,
): Finding[] {
  const condition = findCondition(object, type);
  if (condition ? condition.status === "True" : type !== READY) return [];
  return [{ severity: "failure", cause: condition?.message ?? readiness(object), ...about }];
}
