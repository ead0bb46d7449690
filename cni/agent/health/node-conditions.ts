/** These conditions of an AeroClient describe the node's kernel. Pods attach whatever they say. */
import { FAST_PATH_OFF, IN_USER_SPACE, unmet, type Verdict } from "../../../kube/resources/conditions.ts";
import type { Ipv6State } from "../../../link/datapath/ipv6.ts";
import type { ClientStatus } from "../../../link/runtime/client/client.ts";

export const IPV6_CONDITION = "IPv6Available";

export const IPV6_VERDICTS: Readonly<Record<Ipv6State, Verdict>> = {
  on: { ok: true, reason: "Available", message: "The node can give its pods IPv6." },
  disabled: unmet(
    "DisabledBySysctl",
    "IPv6 is off on this node (net.ipv6.conf.default.disable_ipv6 is 1), so its pods get IPv4 only.",
  ),
  absent: unmet(
    "NotInKernel",
    "IPv6 is off on this node (its kernel was booted with ipv6.disable=1, or has no IPv6), so its pods get IPv4 only.",
  ),
};

export function forwardingVerdict({ dataPath }: ClientStatus, fastPath: boolean): Verdict {
  if (!fastPath) return FAST_PATH_OFF;
  if (dataPath.mode === "kernel")
    return { ok: true, reason: "InKernel", message: "The kernel forwards the link's packets." };
  const share = dataPath.mode === "partial" ? "Some" : "All";
  return unmet(IN_USER_SPACE, `${share} packets miss the fast path: ${dataPath.detail}.`);
}
