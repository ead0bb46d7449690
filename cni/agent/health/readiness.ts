/** An AeroClient's Ready condition says whether the node can attach pods to the link. This file words it. */
import type { Verdict } from "../../../kube/resources/conditions.ts";
import { unmet } from "../../../kube/resources/conditions.ts";
import type { ClientStatus } from "../../../link/runtime/client/client.ts";
import { familyOf } from "../../../link/wire/ip/address.ts";
import { CONFIG_FILE } from "../install/installer.ts";
import type { Membership } from "../links/memberships.ts";

export interface NodeHealth {
  readonly installFailure?: string;
  readonly configured: boolean;
  readonly foreignConfig?: string;
  readonly displacedConfig?: string;
  readonly hostFailure?: string;
  readonly hasIpv6: boolean;
  /** Worth telling, though pods attach all the same. */
  readonly remarks: readonly string[];
}

/** What the link itself lacks, if anything. */
export function linkFault({ spec, client, failure }: Membership, hasIpv6: boolean): Verdict | undefined {
  if (!client) return unmet("NotJoined", failure ?? "The agent is joining the link.");
  const reason = client.whyNotReady();
  if (reason !== undefined) return unmet("NotConnected", reason);
  const { servicePrefixes } = spec.config.settings;
  if (servicePrefixes.length === 0) return unmet("NoPrefix", "The link has no accepted AeroPrefix.");
  if (!hasIpv6 && servicePrefixes.every(({ address }) => familyOf(address) === 6))
    return unmet("NoUsablePrefix", "IPv6 is off on this node, and the link has no IPv4 AeroPrefix.");
  return undefined;
}

export function verdictOn(membership: Membership, health: NodeHealth): Verdict {
  if (health.installFailure)
    return unmet("InstallFailed", `Cannot install the CNI files: ${health.installFailure}`);
  if (health.foreignConfig) {
    const message = `The runtime uses ${health.foreignConfig}, which sorts before ${CONFIG_FILE} in the node's CNI configuration folder. Remove it for new pods to use Aerolink.`;
    return unmet("ForeignCniConfig", message);
  }
  if (health.displacedConfig) {
    const message = `New pods stay on the network of ${health.displacedConfig}, in the node's CNI configuration folder. If that network is gone, remove the file. If it runs, give the link a range that it does not use, and move one node at a time as docs/flannel.md says.`;
    return unmet("ForeignCniConfig", message);
  }
  const fault = linkFault(membership, health.hasIpv6);
  if (fault) return fault;
  if (health.hostFailure) return unmet("HostSetupFailed", health.hostFailure);
  if (!health.configured) return unmet("Installing", "The agent is installing the CNI files.");
  return {
    ok: true,
    reason: "Joined",
    message: `${["The node can attach pods", ...health.remarks].join("; ")}.`,
  };
}

export const CLOCK_CONDITION = "ClockInSync";

export function clockVerdict({ clockWarning }: ClientStatus): Verdict {
  if (clockWarning) return unmet("ClockOff", clockWarning);
  return { ok: true, reason: "InSync", message: "No Server's clock is known to be far from the node's." };
}
