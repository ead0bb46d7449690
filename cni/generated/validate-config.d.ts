// Made by `npm run generate` (scripts/generate/cni-plugin.ts). Do not edit.
// biome-ignore-all format: generated
// biome-ignore-all lint: generated
// biome-ignore-all assist: generated
import type { ValidateFunction } from "ajv";
import type { Config } from "../plugin/config-schema.ts";

export declare const validate: ValidateFunction<Config>;
