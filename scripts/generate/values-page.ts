import { stringify } from "yaml";
import type { Schema } from "../../api/crd/definitions.ts";
import { PLATFORMS } from "./platforms.ts";
import { typeOf } from "./reference.ts";

const INTRODUCTION = `# Chart values

These are all the values of \`charts/aerolink\`. Helm refuses any other, and any that is out of range.
\`charts/aerolink-cleanup\` takes \`image\`, \`imagePullSecrets\`, \`platform\` and \`agent\` from the same file.`;

const PLATFORMS_INTRODUCTION = `## Platforms

\`--set platform=NAME\` picks the folders in which the nodes' container runtime looks for CNI plugins and their
configuration. \`agent.cniBinDir\` and \`agent.cniConfDir\` win over it. The folders are those in each project's
documentation or source. Aerolink has been run only with \`standard\`, in [its lab](lab.md).`;

/** docs/values.md. `defaults` are those of values.yaml. */
export function valuesPage(notice: string, schema: Schema, defaults: object): string {
  const platforms = Object.entries(PLATFORMS).map(
    ([name, { binDir, confDir, note }]) => `| \`${name}\` | \`${binDir}\` | \`${confDir}\` | ${note} |`,
  );
  const parts = [
    `<!-- ${notice} -->`,
    INTRODUCTION,
    ["| Value | Type | Default | Meaning |", "|---|---|---|---|", ...rows([], schema, defaults)].join("\n"),
    PLATFORMS_INTRODUCTION,
    ["| Platform | Plugins | Configuration | Notes |", "|---|---|---|---|", ...platforms].join("\n"),
  ];
  return `${parts.join("\n\n")}\n`;
}

/** What has a description is a value. All else must be a section. */
function* rows(path: readonly string[], schema: Schema, value: unknown): Generator<string> {
  if (schema.description) {
    const shown = value === undefined ? "" : `\`${oneLine(value)}\``;
    yield `| \`${path.join(".")}\` | ${typeOf(schema)} | ${shown} | ${schema.description} |`;
    return;
  }
  if (!schema.properties) throw new Error(`The value ${path.join(".")} has no description`);
  for (const [name, field] of Object.entries(schema.properties)) {
    yield* rows([...path, name], field, (value as Record<string, unknown> | undefined)?.[name]);
  }
}

function oneLine(value: unknown): string {
  return stringify(value, { collectionStyle: "flow", flowCollectionPadding: false, lineWidth: 0 }).trim();
}
