/** Compiles the plugin's validator and protobuf codecs ahead of time, to keep its start-up short. */
import { join } from "node:path";
import { Ajv } from "ajv";
import standalone from "ajv/dist/standalone/index.js";
import { transformSync } from "esbuild";
import { compileRaw } from "pbf/compile";
import { resolve } from "pbf/resolve";
import { Config } from "../../cni/plugin/config-schema.ts";

const HEADER = `// Made by \`npm run generate\` (scripts/generate/cni-plugin.ts). Do not edit.
// biome-ignore-all format: generated
// biome-ignore-all lint: generated
// biome-ignore-all assist: generated
`;

const VALIDATOR_TYPES = `import type { ValidateFunction } from "ajv";
import type { Config } from "../plugin/config-schema.ts";

export declare const validate: ValidateFunction<Config>;
`;

/** The contents of each generated file, by its path from the repository's root. */
export function generatedCniFiles(): Map<string, string> {
  const proto = resolve(join(import.meta.dirname, "../../cni/protocol/agent.proto"));
  const ajv = new Ajv({ allowUnionTypes: true, code: { source: true, esm: true } });
  const validator = standalone.default(ajv, ajv.compile(Config));
  const files = {
    "messages.js": compileRaw(proto),
    "messages.d.ts": compileRaw(proto, { dts: true }),
    "validate-config.js": transformSync(validator).code,
    "validate-config.d.ts": VALIDATOR_TYPES,
  };
  return new Map(Object.entries(files).map(([name, code]) => [`cni/generated/${name}`, HEADER + code]));
}
