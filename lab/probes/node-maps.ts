/** Reads a lab node's pinned maps from outside. */

import { readPinned } from "../../link/datapath/maps/kernel-map.ts";
import * as layout from "../../link/datapath/maps/layout.ts";
import { pinPath } from "../../link/datapath/maps/pins.ts";
import type { Sandbox } from "../machine/sandbox.ts";

export type NodeMaps = ReturnType<typeof readMaps>;

export function readMaps(node: Sandbox) {
  const pin = (name: string): string => `/proc/${node.pid}/root${pinPath(name)}`;
  const { ID } = layout;
  return {
    roles: readPinned(pin("roles"), ID, layout.ROLE),
    underlays: readPinned(pin("underlays"), layout.UNDERLAY_KEY, layout.UNDERLAY),
    attachments: readPinned(pin("attachments"), ID, layout.ATTACHMENT),
    neighbors: readPinned(pin("neighbors"), ID, layout.NEIGHBOR),
    origins: readPinned(pin("origins"), layout.ORIGIN_KEY, ID),
    clusterRanges: readPinned(pin("cluster_ranges"), layout.CLUSTER_RANGE_KEY, ID),
    routes: readPinned(pin("routes"), layout.ROUTE_KEY, layout.ROUTE),
    grants: readPinned(pin("grants"), layout.GRANT_KEY, ID),
  };
}
