/** Reads a lab node's pinned maps from outside. */
import { closeSync } from "node:fs";
import { KernelMap, PIN_FOLDER } from "../../link/datapath/kernel-maps.ts";
import * as layout from "../../link/datapath/layout.ts";
import type { Struct } from "../../link/datapath/struct.ts";
import type { Sandbox } from "../machine/sandbox.ts";

export type NodeMaps = ReturnType<typeof readMaps>;

export function readMaps(node: Sandbox) {
  const read = <Key extends object, Value extends object>(
    name: string,
    key: Struct<Key>,
    value: Struct<Value>,
  ): [Key, Value][] => {
    const map = new KernelMap(`/proc/${node.pid}/root${PIN_FOLDER}/${name}`, key, value);
    try {
      return map.entries(() => true);
    } finally {
      closeSync(map.fd);
    }
  };
  const { ID } = layout;
  return {
    stations: read("stations", ID, layout.STATION),
    underlays: read("underlays", layout.UNDERLAY_KEY, layout.UNDERLAY),
    attachments: read("attachments", ID, layout.ATTACHMENT),
    neighbors: read("neighbors", ID, layout.NEIGHBOR),
    origins: read("origins", layout.ORIGIN_KEY, ID),
    realms: read("realms", layout.REALM_KEY, ID),
    routes: read("routes", layout.ROUTE_KEY, layout.ROUTE),
    grants: read("grants", layout.GRANT_KEY, ID),
  };
}
