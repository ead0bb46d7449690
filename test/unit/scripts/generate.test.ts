import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { parse } from "yaml";
import { RELEASE } from "../../../api/crd/crd.ts";
import { DEFINITIONS, mapSchema, schemaOf } from "../../../api/crd/definitions.ts";
import { CRD_FOLDERS, generatedFiles } from "../../../scripts/generate/files.ts";

const ROOT = join(import.meta.dirname, "../../..");
const read = (path) => readFileSync(join(ROOT, path), "utf8");

test("the generated files are up to date", () => {
  const files = generatedFiles();
  const stale = [...files].filter(([path, text]) => read(path) !== text).map(([path]) => path);
  assert.deepEqual(stale, [], "run `npm run generate`");
  const crds = CRD_FOLDERS.flatMap((folder) =>
    readdirSync(join(ROOT, folder)).map((name) => `${folder}/${name}`),
  );
  assert.deepEqual(
    crds.filter((path) => !files.has(path)),
    [],
  );
});

test("the chart is of the same release as the package", () => {
  const { version, appVersion } = parse(read("charts/aerolink/Chart.yaml"));
  assert.deepEqual([version, appVersion], [RELEASE, RELEASE]);
});

test("kubectl explain has text for every field", () => {
  for (const definition of DEFINITIONS) {
    mapSchema(schemaOf(definition), (schema) => {
      for (const [name, field] of Object.entries(schema.properties ?? {})) {
        assert.ok(field.description || name === "metadata", `${definition.kind.kind}: ${name}`);
      }
      return schema;
    });
  }
});
