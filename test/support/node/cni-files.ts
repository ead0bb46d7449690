/** Stand-ins for the programs that the agent installs, and for other plugins on a node. */
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";

export const UP_TO_1_0 = ["0.3.1", "0.4.0", "1.0.0"];
export const UP_TO_1_1 = [...UP_TO_1_0, "1.1.0"];

/** A program that answers every call as a plugin answers VERSION. */
export function writePlugin(path, supportedVersions = UP_TO_1_1, comment = "") {
  mkdirSync(dirname(path), { recursive: true });
  const script = `#!/bin/sh\n# ${comment}\necho '${JSON.stringify({ supportedVersions })}'\n`;
  writeFileSync(path, script, { mode: 0o755 });
}

/** The paths of a node and of an image, all under `dir`. */
export function installPaths(dir) {
  return {
    binDir: join(dir, "bin"),
    configDir: join(dir, "net.d"),
    plugin: join(dir, "image/aerolink"),
    loaderDir: join(dir, "image/loader"),
    helpersDir: join(dir, "image"),
  };
}

export function writeImage(dir) {
  for (const name of ["aerolink", "loopback", "portmap", "loader/launcher", "loader/ld.so"])
    writePlugin(join(dir, "image", name), UP_TO_1_1, `our ${name}`);
}
