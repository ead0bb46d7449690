/** Reads a lab node's pinned maps from outside. */
import { PIN_FOLDER, readPinned } from "../../link/datapath/maps/kernel-maps.ts";
import * as layout from "../../link/datapath/maps/layout.ts";
import type { Sandbox } from "../machine/sandbox.ts";

export type NodeMaps = ReturnType<typeof readMaps>;

export function readMaps(node: Sandbox) {
  const pin = (name: string): string => `/proc/${node.pid}/root${PIN_FOLDER}/${name}`;
  const { ID } = layout;
  return {
    stations: readPinned(pin("stations"), ID, layout.STATION),
    underlays: readPinned(pin("underlays"), layout.UNDERLAY_KEY, layout.UNDERLAY),
    attachments: readPinned(pin("attachments"), ID, layout.ATTACHMENT),
    neighbors: readPinned(pin("neighbors"), ID, layout.NEIGHBOR),
    origins: readPinned(pin("origins"), layout.ORIGIN_KEY, ID),
    realms: readPinned(pin("realms"), layout.REALM_KEY, ID),
    routes: readPinned(pin("routes"), layout.ROUTE_KEY, layout.ROUTE),
    grants: readPinned(pin("grants"), layout.GRANT_KEY, ID),
  };
}
