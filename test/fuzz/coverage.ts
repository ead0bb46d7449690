/**
 * Counts, with Istanbul, the statements and branches that the product's modules run. It covers those imported after
 * `instrument`. engine.ts says why the fuzzer is our own.
 */
import { readFileSync } from "node:fs";
import { registerHooks } from "node:module";
import { fileURLToPath } from "node:url";
import { transformSync } from "esbuild";
import { createInstrumenter } from "istanbul-lib-instrument";

const PRODUCT = ["api", "cni", "infra", "ipam", "kube", "link", "operator", "process", "relay", "server"].map(
  (name) => new URL(`../../${name}/`, import.meta.url).href,
);

export function instrument() {
  const instrumenter = createInstrumenter({ esModules: true, parserPlugins: ["explicitResourceManagement"] });
  registerHooks({
    load(url, context, next) {
      if (!url.endsWith(".ts") || !PRODUCT.some((folder) => url.startsWith(folder)))
        return next(url, context);
      const path = fileURLToPath(url);
      const { code } = transformSync(readFileSync(path, "utf8"), { loader: "ts" });
      return { format: "module", source: instrumenter.instrumentSync(code, path), shortCircuit: true };
    },
  });
}

/** Moves the counters of every module that is loaded into one array, which is quick to clear and to read. */
export function gatherCounters() {
  const slots = Object.values(globalThis.__coverage__).flatMap((file) => [
    [file, "s"],
    ...Object.keys(file.b).map((branch) => [file.b, branch]),
  ]);
  const sizes = slots.map(([owner, key]) => Object.keys(owner[key]).length);
  const counters = new Uint8Array(4 * Math.ceil(sizes.reduce((a, b) => a + b) / 4));
  let offset = 0;
  for (const [index, [owner, key]] of slots.entries()) {
    owner[key] = counters.subarray(offset, offset + sizes[index]);
    offset += sizes[index];
  }
  return counters;
}
