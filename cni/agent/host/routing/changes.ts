/** This filter tells which of the kernel's announcements call for a repair of the node's routing. */
import type { Change } from "../../../../link/datapath/netlink/changes.ts";
import type { Link } from "../../../../link/datapath/netlink/index.ts";
import { prefixKey } from "../../../../link/wire/ip/address.ts";
import type { HostState } from "./repair.ts";

/** The node as a repair has left it. */
export interface Repaired {
  readonly state: HostState;
  readonly interfaces: readonly Link[];
}

/**
 * `attached` names the veths of the node's pods as they are now. A pod that has come or gone since the repair does
 * not count: its ADD or DEL made those changes, and a repair for each would cost time for every pod of the node.
 */
export function needsRepair(
  changes: readonly Change[],
  { state, interfaces }: Repaired,
  attached: ReadonlySet<string>,
): boolean {
  const pods = state.pods.filter(({ veth }) => attached.has(veth));
  const veths = new Set(pods.map(({ veth }) => veth));
  const devices = new Set([
    ...state.links.map(({ device }) => device.ifindex),
    ...interfaces.filter(({ name }) => veths.has(name)).map(({ index }) => index),
  ]);
  const destinations = [
    ...state.links.flatMap(({ servicePrefixes, own }) => [...servicePrefixes, ...own]),
    ...pods.flatMap(({ pod }) => pod.prefixes),
    ...state.detours.flatMap(({ routes }) => routes.map(({ destination }) => destination)),
  ];
  const routed = new Set(destinations.map(prefixKey));
  return changes.some((change) => {
    if (change.kind === "interface") return devices.has(change.ifindex);
    return change.kind === "anything" || routed.has(prefixKey(change.destination));
  });
}
