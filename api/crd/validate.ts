import { Ajv } from "ajv";
import { describeError } from "../../link/wire/schema.ts";
import type { Shape } from "../fields/common.ts";
import { mapSchema, type Schema, schemaOf } from "./definitions.ts";

/**
 * Returns a function that lists what is wrong with a manifest, with no API server. It checks fields,
 * types and ranges; the CEL rules are left to the API server.
 */
export function validatorOf(shape: Shape): (manifest: unknown) => string[] {
  const ajv = new Ajv({ allErrors: true, strict: false, validateFormats: false });
  const validate = ajv.compile(closed(schemaOf(shape)));
  return (manifest) =>
    validate(manifest) ? [] : (validate.errors ?? []).map((error) => describeError(error, "the manifest"));
}

/** Refuses unknown fields, which the API server would drop: most are misspellings. */
export function closed(schema: Schema): Schema {
  return mapSchema(schema, (part) => (part.properties ? { ...part, additionalProperties: false } : part));
}
