/**
 * This file builds the DaemonSet of a link's WireGuard pods. Where a node's kernel has no WireGuard, its roles run
 * wireguard-go in such a pod, so that their devices outlive them as the kernel's would. A role starts one by
 * writing the device's name to a pipe, and ends it by deleting the device.
 */
import { createHash } from "node:crypto";
import type { AeroLink, DaemonSet, Pod } from "../../../api/kinds.ts";
import { GROUP, LABELS } from "../../../api/names.ts";
import type { Draft } from "../../../api/object.ts";
import { requestPipe } from "../../../link/wire/wireguard-addressing.ts";
import type { Config } from "../../config.ts";
import { OS_LABEL } from "../../nodes/selection.ts";
import type { Ownership } from "../../reconcile/ownership.ts";
import { TUN_VOLUME, volumesAndMounts, WIREGUARD_VOLUME } from "./host-volumes.ts";

/** The chart makes this account, which may do nothing. */
export const WIREGUARD_ACCOUNT = "aerolink-wireguard";
/** On each pod: a digest of all that it runs, which is less than its whole image. */
const PROGRAM_ANNOTATION = `${GROUP}/program`;

/**
 * `$0` is the pipe. A shell costs a fiftieth of the memory of Node.js, on nodes where this mostly waits. wireguard-go
 * has a line for each packet that it cannot send, so only its first lines are logged.
 */
const SCRIPT = `trap exit TERM
rm -f "$0" && mkfifo -m 600 "$0" && exec 3<>"$0" || exit
while read -r device <&3; do
  case $device in wg-aero*)
    { WG_PROCESS_FOREGROUND=1 "$AEROLINK_ASSETS/wireguard-go" --foreground "$device" 2>&1 | sed -un 1,100p; } 3<&- &
  esac
done`;

export interface WireGuardPodsInput {
  readonly link: AeroLink;
  /** A digest of the image's wireguard-go. */
  readonly program: string;
  /** Those that the link has now. */
  readonly pods: readonly Pod[];
  readonly ownership: Ownership;
  readonly config: Config;
}

export function wireGuardPodsName(link: string): string {
  return `aerolink-wireguard-${link}`;
}

export function wireGuardPodLabels(link: string): Record<string, string> {
  return { [LABELS.name]: "aerolink", [LABELS.component]: "wireguard", [LABELS.link]: link };
}

export function wireGuardPodCommand(link: string): string[] {
  return ["sh", "-c", SCRIPT, requestPipe(link)];
}

export function planWireGuardPods({
  link,
  program,
  pods,
  ownership,
  config,
}: WireGuardPodsInput): Draft<DaemonSet> {
  const { name } = link.metadata;
  const { image, imagePullPolicy, imagePullSecrets, priorityClassName } = config.members;
  const matchLabels = wireGuardPodLabels(name);
  const labels = { ...ownership.labels, ...matchLabels };
  const { volumes, volumeMounts } = volumesAndMounts([TUN_VOLUME, WIREGUARD_VOLUME]);
  const container = {
    name: "wireguard",
    command: wireGuardPodCommand(name),
    // All the node's encrypted traffic passes here, so a limit would be one on the pods' network.
    resources: { requests: { cpu: "50m", memory: "32Mi" } },
    securityContext: {
      runAsUser: 0,
      // The agent's type, so that SELinux lets the two share the pipe and the sockets.
      seLinuxOptions: { type: "spc_t" },
      allowPrivilegeEscalation: false,
      readOnlyRootFilesystem: true,
      capabilities: { drop: ["ALL"], add: ["NET_ADMIN"] },
    },
    volumeMounts,
  };
  const digest = createHash("sha256")
    .update(JSON.stringify([program, container, volumes]))
    .digest("hex")
    .slice(0, 16);
  const isOutdated = pods.some(({ metadata }) => metadata.annotations?.[PROGRAM_ANNOTATION] !== digest);
  return {
    metadata: { ...ownership, name: wireGuardPodsName(name), namespace: config.namespace, labels },
    spec: {
      selector: { matchLabels },
      revisionHistoryLimit: 2,
      minReadySeconds: 5,
      // Replacing a pod interrupts its node's traffic for a moment, which a new image alone is not worth.
      updateStrategy: {
        type: isOutdated ? "RollingUpdate" : "OnDelete",
        rollingUpdate: { maxUnavailable: "10%" },
      },
      template: {
        metadata: { labels, annotations: { [PROGRAM_ANNOTATION]: digest } },
        spec: {
          hostNetwork: true,
          dnsPolicy: "Default",
          enableServiceLinks: false,
          serviceAccountName: WIREGUARD_ACCOUNT,
          automountServiceAccountToken: false,
          priorityClassName: priorityClassName || undefined,
          imagePullSecrets: imagePullSecrets.length > 0 ? imagePullSecrets : undefined,
          terminationGracePeriodSeconds: 10,
          nodeSelector: { ...link.spec.nodeSelector, [OS_LABEL]: "linux" },
          tolerations: [{ operator: "Exists" }],
          containers: [{ ...container, image, imagePullPolicy }],
          volumes,
        },
      },
    },
  };
}
