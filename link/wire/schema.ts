/**
 * These helpers validate data that the Kubernetes API server has not: what comes from a Server, a peer or a
 * file.
 */
import { Ajv, type ErrorObject, type Options } from "ajv";
import Type, { type Static, type TInteger, type TSchema } from "typebox";

export const port = (options: object = {}): TInteger =>
  Type.Integer({ minimum: 1, maximum: 65_535, ...options });

/** The result fills in defaults, and throws a `RangeError` that names the first field at fault. */
export function parserOf<S extends TSchema>(
  schema: S,
  options: Pick<Options, "removeAdditional"> = {},
): (value: unknown) => Static<S> {
  const validate = new Ajv({ strict: false, validateFormats: false, useDefaults: true, ...options }).compile<
    Static<S>
  >(schema);
  return (value) => {
    if (validate(value)) return value;
    throw new RangeError((validate.errors ?? []).map((error) => describeError(error, "it")).join("; "));
  };
}

/** Puts the field's name before a parser's complaint. */
export function inField<T>(field: string, parse: () => T): T {
  try {
    return parse();
  } catch (cause) {
    throw new RangeError(`${field}: ${(cause as Error).message}`, { cause });
  }
}

/** `whole` is what to call the value itself. */
export function describeError({ instancePath, message, params }: ErrorObject, whole: string): string {
  const field = instancePath.slice(1).replaceAll("/", ".") || whole;
  if (params.additionalProperty) return `${field} has no field ${JSON.stringify(params.additionalProperty)}`;
  if (params.allowedValues) return `${field} must be one of: ${params.allowedValues.join(", ")}`;
  return `${field} ${message}`;
}
