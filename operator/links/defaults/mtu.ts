/** These functions find the largest MTU whose packets cross a link's underlay whole, from what its nodes report. */
import { MAX_MTU, MIN_MTU } from "../../../api/fields/link-defaults.ts";
import type { Uplink } from "../../../api/fields/underlay.ts";
import type { AeroClient, AeroLink } from "../../../api/kinds.ts";
import { unmet, type Verdict } from "../../../kube/resources/conditions.ts";
import { encapsulationOf } from "../../../kube/settings/encapsulation.ts";
import { ownShimBytes, shimBytesOf, VXLAN_SHIM_BYTES } from "../../../link/encap/table.ts";
import { IP_HEADER_BYTES } from "../../../link/wire/ip/ip.ts";
import { UDP_HEADER_BYTES } from "../../../link/wire/ip/udp.ts";
import { WIREGUARD_OVERHEAD } from "../../../link/wire/wireguard-addressing.ts";

export interface Fit {
  readonly mtu: number;
  /** The node with the smallest uplink. */
  readonly node: string;
  readonly uplink: Uplink;
}

/** Returns undefined if no node has reported an uplink. */
export function fitMtu(spec: AeroLink["spec"], clients: readonly AeroClient[]): Fit | undefined {
  const reports = clients.flatMap(({ spec: { node }, status }) =>
    node === undefined ? [] : (status?.uplinks ?? []).map((uplink) => ({ node, uplink })),
  );
  const [smallest] = reports.toSorted((a, b) => a.uplink.mtu - b.uplink.mtu || a.node.localeCompare(b.node));
  if (!smallest) return undefined;
  const uplinks = reports.map(({ uplink }) => uplink);
  const room = smallest.uplink.mtu - overheadOf(spec, uplinks);
  return { ...smallest, mtu: Math.min(Math.max(room, MIN_MTU), MAX_MTU) };
}

/** The most that any path of the link adds to a packet. */
function overheadOf(spec: AeroLink["spec"], uplinks: readonly Uplink[]): number {
  const format = encapsulationOf(spec.encapsulation);
  const isAuto = spec.encapsulation.type === "auto";
  const framing = isAuto && spec.encryption === "none" ? VXLAN_SHIM_BYTES : 0;
  const formatBytes = format ? shimBytesOf(format) : 0;
  const shim = UDP_HEADER_BYTES + Math.max(ownShimBytes(spec.protocol), framing, formatBytes);
  if (spec.encryption === "none") {
    // One node that prefers IPv6 is enough, since the others reach it that way.
    return shim + IP_HEADER_BYTES[uplinks.some(({ families }) => families[0] === "ipv6") ? 6 : 4];
  }
  // A WireGuard device leaves room for IPv6 if it may use it at all, and its inner addresses are IPv6.
  const outer = uplinks.some(({ families }) => families.includes("ipv6")) ? 6 : 4;
  return shim + IP_HEADER_BYTES[6] + WIREGUARD_OVERHEAD[outer];
}

/** Returns the Ready condition of a link that has no MTU yet. No role runs until it has, so this cause leads. */
export function withoutMtu({ ok, reason, message }: Verdict): Verdict {
  const cause =
    "The link has no MTU until its nodes' agents report their uplinks: see that they run and are on its underlays, or set spec.mtu";
  return ok ? unmet("NoMTU", cause) : unmet(reason, `${cause}. ${message}`);
}

export function judgeMtu(mtu: number, { node, uplink, mtu: fitting }: Fit): Verdict {
  const smallest = `the smallest uplink, ${uplink.interface} of node ${node}, has ${uplink.mtu}`;
  if (mtu <= fitting) return { ok: true, reason: "Fits", message: `The MTU is ${mtu}, and ${smallest}` };
  return unmet(
    "UplinkTooSmall",
    `The MTU is ${mtu}, but ${smallest}, so full-size packets other than TCP are fragmented in user space. Set spec.mtu to ${fitting}`,
  );
}
