/** These functions keep JSON values as entries of a Secret. */
import { Ajv } from "ajv";
import type { Static, TSchema } from "typebox";
import type { Secret } from "../../api/kinds.ts";

/** A value as an entry of a Secret's `data`. */
export function jsonEntry(name: string, value: object): Record<string, string> {
  return { [name]: Buffer.from(JSON.stringify(value)).toString("base64") };
}

/** Reads such entries. A damaged one counts as none, and is written again from what the resources say. */
export function jsonReader<S extends TSchema>(
  schema: S,
): (secret: Secret | undefined, name: string) => Static<S> | undefined {
  const isValid = new Ajv().compile(schema);
  return (secret, name) => {
    try {
      const value: unknown = JSON.parse(Buffer.from(secret?.data?.[name] ?? "", "base64").toString());
      return isValid(value) ? (value as Static<S>) : undefined;
    } catch {
      return undefined;
    }
  };
}
