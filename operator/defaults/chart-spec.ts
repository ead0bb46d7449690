/** These functions write the chart's values to the spec of the default link, or of one of its prefixes. */

import { DEFINITIONS, schemaOf } from "../../api/crd/definitions.ts";
import { validatorOf } from "../../api/crd/validate.ts";
import type { Shape } from "../../api/fields/common.ts";
import type { ApiObject, Kind } from "../../api/object.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { isAlreadyExists, isInvalid } from "../../kube/client/errors.ts";
import { mergeValues, type Values, withOwnDefaults } from "./chart-values.ts";

export interface Outcome {
  readonly applied?: Values;
  readonly refusals: readonly string[];
}

export async function createFromChart(
  api: ApiClient,
  kind: Kind,
  metadata: { name: string; annotations?: Record<string, string> },
  spec: object,
): Promise<void> {
  const manifest = { metadata, spec };
  const problems = validatorOf(shapeOf(kind))(manifest);
  // The API server's own message does not always quote the value.
  const wrong = (why: string): Error =>
    new Error(
      `the chart's values for ${kind.kind} "${metadata.name}", ${JSON.stringify(spec)}, are wrong: ${why}`,
    );
  if (problems.length > 0) throw wrong(problems.join("; "));
  await api.create(kind, manifest).catch((error: unknown) => {
    if (!isAlreadyExists(error)) throw isInvalid(error) ? wrong(error.message) : error;
  });
}

interface Update {
  /** Where the values are in the chart, such as `defaultLink.spec`. */
  readonly path: string;
  readonly before: Values;
  readonly wanted: Values;
  /** What the operator writes where the spec leaves a field out. That is no edit. */
  readonly defaults?: Values;
}

export async function updateFromChart(
  api: ApiClient,
  kind: Kind,
  object: ApiObject & { spec: object },
  { path, before, wanted, defaults = {} }: Update,
): Promise<Outcome & { readonly applied: Values }> {
  const { name } = object.metadata;
  const schema = withOwnDefaults(schemaOf(shapeOf(kind)).properties?.spec, defaults);
  const { patch, edited, ...merge } = mergeValues(before, wanted, object.spec as Values, schema);
  const applied = { ...merge.applied };
  const refusals = edited.map(
    (field) =>
      `${path}.${field} is not applied, because spec.${field} of ${kind.kind} ${name} has been edited.`,
  );
  let { resourceVersion } = object.metadata;
  /** Returns the API server's objection, if it has one. */
  const write = async (spec: Values): Promise<string | undefined> => {
    const change = { metadata: { resourceVersion }, spec };
    try {
      ({ resourceVersion } = (await api.patch<ApiObject>(kind, name, change)).metadata);
      return undefined;
    } catch (error) {
      if (isInvalid(error)) return error.message;
      throw error;
    }
  };
  // Some fields are valid only together. If the whole is refused, one bad value must not hold back the rest.
  if (Object.keys(patch).length > 0 && (await write(patch))) {
    for (const [field, value] of Object.entries(patch)) {
      const objection = await write({ [field]: value });
      if (!objection) continue;
      applied[field] = before[field];
      refusals.push(`${path}.${field} is not applied: ${objection}.`);
    }
  }
  return { applied, refusals };
}

function shapeOf(kind: Kind): Shape {
  const definition = DEFINITIONS.find((it) => it.kind === kind);
  if (!definition) throw new Error(`${kind.kind} is not one of Aerolink's resources`);
  return definition;
}
