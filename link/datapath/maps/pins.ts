/** The dispatcher's maps are pinned in the BPF file system, so that they outlive the agent and other roles can open them. */
import { join } from "node:path";
import { assetPath } from "../assets.ts";
import { native } from "../native.ts";
import { LAYOUT_VERSION } from "./layout.ts";

export const PIN_ROOT = "/sys/fs/bpf/aerolink";
export const PIN_FOLDER = `${PIN_ROOT}/v${LAYOUT_VERSION}`;

/** The agent makes this last, once every map is pinned. It is a folder, since a BPF file system holds no plain files. */
export const READY_MARK: string = join(PIN_FOLDER, "ready");

/** A map of bpf/maps.h is pinned under its own name, except for these. Pin names are part of the stored format. */
const PIN_NAMES: Readonly<Record<string, string>> = {
  roles: "stations",
  cluster_ranges: "realms",
  listeners: "doors",
  gro_devices: "mergers",
  segmentation_devices: "finishers",
};

/** `map` is a name in bpf/maps.h. */
export function pinPath(map: string): string {
  return join(PIN_FOLDER, PIN_NAMES[map] ?? map);
}

/** Loads a built eBPF object, which reuses the pinned maps or creates them. Returns its programs' descriptors by name. */
export function loadObject(file: string): Record<string, number> {
  return native.bpfLoad(assetPath(file), pinPath);
}
