/** Local stand-ins for the public base images, so that the lab needs no image registry. */
import { cpSync, existsSync, mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { DEBIAN_KEYRING } from "../prerequisites.ts";
import { contentKey, PROJECT_DIR, withScratch } from "../support/cache.ts";
import { type Step, step } from "../support/progress.ts";
import { run } from "../support/run.ts";
import { build, contained, isInStore } from "./buildah.ts";

export interface Toolchain {
  /** Stands in for both `node` and `golang`. */
  readonly image: string;
  /** The machine's download caches, and the certificates that it trusts. */
  readonly volumes: readonly string[];
}

const DOCKERFILE = "lab/images/bases.Dockerfile";
const NPM = "npm@11.19.1";
export const SUITE = "bookworm";
const CA_BUNDLE = process.env.SSL_CERT_FILE || "/etc/ssl/certs/ca-certificates.crt";

export const SLIM = [
  ...["doc", "info", "locale", "man"].map((name) => `--dpkgopt=path-exclude=/usr/share/${name}/*`),
  // Otherwise the usrmerge package does this, and brings all of Perl with it.
  "--hook-dir=/usr/share/mmdebstrap/hooks/merged-usr",
];

export const BASES_KEY = contentKey([DOCKERFILE], [NPM, SUITE, SLIM]);

export async function debianImage(): Promise<string> {
  const name = `localhost/aerolink/debian:${BASES_KEY}`;
  if (await isInStore(name)) return name;
  await step("Making a Debian base image, on first use only", (progress) =>
    withScratch(async (context) => {
      const options = ["--variant=apt", ...SLIM];
      await bootstrapDebian(join(context, "debian.tar"), options, await debianMirror(), progress);
      await build(name, { dockerfile: DOCKERFILE, context, target: "debian" }, progress);
    }),
  );
  return name;
}

/** Runs mmdebstrap. The target is a folder or a tar file, and temporary files go beside it. */
export async function bootstrapDebian(
  target: string,
  options: readonly string[],
  sources: readonly string[],
  { detail }: Step,
): Promise<void> {
  const mmdebstrap = ["mmdebstrap", "--mode=root", "--verbose", `--keyring=${DEBIAN_KEYRING}`];
  await run(contained([...mmdebstrap, ...options, SUITE, target, ...sources]), {
    env: { TMPDIR: dirname(target) },
    onLine: detail,
  });
}

/** The one that the user names or the machine's apt uses. With none, mmdebstrap has a default. */
export async function debianMirror(): Promise<string[]> {
  if (process.env.AEROLINK_DEBIAN_MIRROR) return [process.env.AEROLINK_DEBIAN_MIRROR];
  const sources = await run([
    "apt-get",
    "indextargets",
    "--no-release-info",
    "--format",
    "$(REPO_URI) $(RELEASE)",
  ]);
  return new RegExp(`^(https?://\\S+/debian)/ ${SUITE}$`, "m").exec(sources)?.slice(1) ?? [];
}

export async function toolchain(): Promise<Toolchain> {
  const goEnv = await run(["go", "env", "-json"], { cwd: join(PROJECT_DIR, "image/programs") });
  const go = JSON.parse(goEnv) as Record<
    "GOROOT" | "GOVERSION" | "GOCACHE" | "GOMODCACHE" | "GOPROXY",
    string
  >;
  const npmSetting = async (key: string): Promise<string> =>
    (await run(["npm", "config", "get", key])).trim();
  const args = {
    DEBIAN_IMAGE: await debianImage(),
    GOPROXY: go.GOPROXY,
    NPM_REGISTRY: await npmSetting("registry"),
  };
  const image = `localhost/aerolink/toolchain:${contentKey([], [args, go.GOVERSION, process.version])}`;

  if (!(await isInStore(image))) {
    await step("Making a base image with Node.js and Go, on first use only", (progress) =>
      withScratch(async (context) => {
        await run(["npm", "install", "--global", `--prefix=${context}`, NPM], { onLine: progress.detail });
        cpSync(process.execPath, join(context, "bin/node"));
        await run(["cp", "--recursive", "--dereference", go.GOROOT, join(context, "go")]);
        await build(image, { dockerfile: DOCKERFILE, context, target: "toolchain", args }, progress);
      }),
    );
  }

  const caches = { npm: await npmSetting("cache"), "go-build": go.GOCACHE, "go-mod": go.GOMODCACHE };
  const volumes = Object.entries(caches).map(([name, folder]) => {
    mkdirSync(folder, { recursive: true });
    return `${folder}:/machine/${name}`;
  });
  if (existsSync(CA_BUNDLE)) volumes.push(`${CA_BUNDLE}:/machine/ca.crt:ro`);
  return { image, volumes };
}
