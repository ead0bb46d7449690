/** Fills dist/ with what the image holds. `build.ts PART…` builds only those parts, as the Dockerfile's stages do. */
import { execFileSync } from "node:child_process";
import {
  chmodSync,
  copyFileSync,
  mkdirSync,
  mkdtempDisposableSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { basename, dirname, join, relative } from "node:path";
import { build } from "esbuild";

const ROOT = dirname(import.meta.dirname);
const DIST = join(ROOT, "dist");

/** Bundles by their path in dist/, less the extension. */
const ENTRY_POINTS = {
  "entry/main": "image/main.ts",
  agent: "cni/agent/main.ts",
  operator: "operator/main.ts",
  server: "server/main.ts",
  relay: "relay/main.ts",
  cleanup: "cni/cleanup/main.ts",
  tool: "image/tools/main.ts",
};

/** From Node.js's documentation of single executable applications. */
const SEA_FUSE = "NODE_SEA_FUSE_fce680ab2cc467b6e072b8b5df1996b2";

/** Each takes a tenth off the plugin's run. */
const NODE_FLAGS = [
  // The plugin then ends before its first garbage collection.
  "--min-semi-space-size=2",
  // Otherwise loading node:http2 parses Node.js's own root certificates, which no role trusts.
  "--use-openssl-ca",
];

const PARTS = new Map<string, () => void | Promise<void>>([
  ["native", buildNative],
  ["programs", copyPrograms],
  ["bundles", buildBundles],
  ["executable", buildExecutable],
  ["loader", buildLoader],
]);

function buildNative(): void {
  const include = join(process.execPath, "../../include/node");
  // With `cwd`, not `-C`, and relative paths: make cannot cope with a space in the checkout's path.
  const cwd = join(ROOT, "link/datapath");
  execute(cwd, "make", "--silent", `OUT=${relative(cwd, DIST)}`, `NODE_INCLUDE=${relative(cwd, include)}`);
}

async function copyPrograms(): Promise<void> {
  // Loaded here because the Dockerfile, which builds these in a Go stage, has no lab/.
  const { imagePrograms } = await import("../lab/programs.ts");
  const folder = await imagePrograms(["gobgpd", "loopback", "portmap", "wireguard-go"]);
  mkdirSync(join(DIST, "cni"), { recursive: true });
  for (const path of ["gobgpd", "wireguard-go", "cni/loopback", "cni/portmap"]) {
    rmSync(join(DIST, path), { force: true });
    copyFileSync(join(folder, basename(path)), join(DIST, path));
  }
}

async function buildBundles(): Promise<void> {
  await build({
    absWorkingDir: ROOT,
    entryPoints: ENTRY_POINTS,
    outdir: DIST,
    outExtension: { ".js": ".cjs" },
    bundle: true,
    platform: "node",
    target: "node24",
    format: "cjs",
    // CommonJS has no import.meta. With this, assets.ts finds a checkout's dist/ from a bundle too.
    define: { "import.meta.dirname": "ASSETS_MODULE_DIRNAME" },
    banner: { js: '"use strict"; const ASSETS_MODULE_DIRNAME = __dirname + "/../link/datapath";' },
  });
}

/** Node.js itself, with the bundle of image/main.ts inside. */
function buildExecutable(): void {
  using folder = mkdtempDisposableSync(join(DIST, "executable-"));
  const work = folder.path;
  const config = {
    main: "../entry/main.cjs",
    output: "blob",
    execArgv: NODE_FLAGS,
    useCodeCache: true,
    disableExperimentalSEAWarning: true,
  };
  writeFileSync(join(work, "config.json"), JSON.stringify(config));
  execute(work, process.execPath, "--experimental-sea-config", "config.json");
  // Stripped first: strip would damage what postject adds.
  execute(work, "strip", "-o", "aerolink", process.execPath);
  execute(work, "postject", "aerolink", "NODE_SEA_BLOB", "blob", "--sentinel-fuse", SEA_FUSE);
  chmodSync(join(work, "aerolink"), 0o755);
  renameSync(join(work, "aerolink"), join(DIST, "aerolink"));
}

/** What the plugin needs on a node that has no C library: a static launcher, and links to Node.js's libraries. */
function buildLoader(): void {
  const folder = join(DIST, "loader");
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  const flags = ["-static", "-Os", "-s", "-D_GNU_SOURCE", "-Wall", "-Wextra", "-Werror"];
  execute(ROOT, "clang", ...flags, "cni/plugin/launcher.c", "-o", join(folder, "launcher"));
  // Links and not copies, so that nodes get the libraries of the final image, with its security updates.
  const listing = execFileSync("ldd", [process.execPath], { encoding: "utf8" });
  for (const [, name = "ld.so", path = ""] of listing.matchAll(/^\s*(?:(\S+) => )?(\/\S+) \(/gm))
    symlinkSync(path, join(folder, name));
}

function execute(cwd: string, program: string, ...args: string[]): void {
  execFileSync(program, args, { cwd, stdio: "inherit" });
}

try {
  const requested = process.argv.slice(2);
  for (const name of requested.length > 0 ? requested : PARTS.keys()) {
    const part = PARTS.get(name);
    if (!part) throw new Error(`There is no part "${name}"; there are ${[...PARTS.keys()].join(", ")}`);
    await part();
  }
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
}
