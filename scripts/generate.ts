/** Writes the files that derive from the schemas and the charts. Tests fail while they are stale. */
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { generatedGobgpFiles } from "../link/bgp/gobgp/generate.ts";
import { generatedFiles } from "./generate/files.ts";
import { generatedManifests } from "./generate/manifests.ts";

function write(files: ReadonlyMap<string, string>): void {
  for (const [path, text] of files) {
    const file = join(import.meta.dirname, "..", path);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, text);
  }
}

write(generatedFiles());
write(generatedGobgpFiles());
// Last, since Helm reads some of those.
write(await generatedManifests());
