/** Which folder may import which. A file belongs to the longest entry that its path starts with. */
import { posix } from "node:path";

const WIRE = ["link/wire"];
const KEYS = [...WIRE, "link/trust"];
const LINK = ["link", "process"];
const KUBE = [...KEYS, "process", "api", "kube"];

export const LAYERS: Readonly<Record<string, readonly string[]>> = {
  process: [],
  "link/wire": [],
  "link/core": WIRE,
  "link/trust": WIRE,
  "link/encap": [...WIRE, "link/core"],
  "link/protocol": [...KEYS, "link/core", "link/encap"],
  "link/datapath": WIRE,
  "link/underlay": [...KEYS, "link/core", "link/datapath", "process"],
  "link/bgp": [...KEYS, "link/core", "link/datapath/assets.ts", "link/protocol/model.ts", "process"],
  "link/runtime": [...KEYS, "process", ...inLink("core", "encap", "protocol", "datapath", "underlay", "bgp")],
  "link/host": LINK,
  api: WIRE,
  kube: KUBE,
  ipam: [...KUBE, "link/protocol/model.ts"],
  // It claims the ports of tunnel formats, and the one table of encapsulations knows those.
  // It reads the image's wireguard-go, to tell whether the WireGuard pods must be replaced.
  operator: [...KUBE, "ipam", "link/datapath/assets.ts", "link/encap/table.ts", "link/protocol/model.ts"],
  infra: [...KUBE, ...LINK],
  server: [...KUBE, ...LINK, "infra", "ipam"],
  relay: [...KUBE, ...LINK, "infra"],
  cni: [...KUBE, ...LINK],
  image: [...KUBE, ...LINK, "cni"],
  lab: [...KUBE, ...LINK],
  cli: [...KUBE, ...LINK, "image/tools/questions.ts"],
  "cli/lab": [...KUBE, ...LINK, "cli", "lab"],
};

/** State machines: time and randomness are passed in, so that tests can run them in virtual time. */
const WITHOUT_IO = ["link/wire", "link/core", "link/encap", "link/protocol"];
const PURE_MODULES = ["node:buffer", "node:crypto", "node:net", "node:util", "node:zlib"];

/** A sentence for each import of this file that crosses the layers the wrong way. */
export function wrongImports(file: string, source: string): string[] {
  const layer = Object.keys(LAYERS)
    .filter((folder) => isWithin(file, folder))
    .sort((a, b) => b.length - a.length)[0];
  if (layer === undefined) return [`${file} is in no layer of scripts/lint/layers.ts`];
  const allowed = [layer, "package.json", ...(LAYERS[layer] ?? [])];
  return [...source.matchAll(/\b(?:from|import)[ (]\s*"([^"]+)"/g)].flatMap(([, specifier = ""]) => {
    if (specifier.startsWith("node:") && WITHOUT_IO.includes(layer) && !PURE_MODULES.includes(specifier))
      return `${file} imports ${specifier}, but ${layer}/ does no I/O`;
    const target = posix.join(posix.dirname(file), specifier);
    if (!specifier.startsWith(".") || allowed.some((folder) => isWithin(target, folder))) return [];
    return `${file} imports ${target}, which ${layer}/ may not`;
  });
}

function inLink(...folders: string[]): string[] {
  return folders.map((folder) => `link/${folder}`);
}

function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(`${folder}/`);
}
