import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join, posix } from "node:path";
import { test } from "node:test";
import { LAYERS, wrongImports } from "../../../scripts/lint/layers.ts";

const ROOT = join(import.meta.dirname, "../../..");

/** The faults of `file` if it imports `target`. Both are paths from the project's root. */
function importing(file: string, target: string): string[] {
  return wrongImports(file, `import { it } from "./${posix.relative(posix.dirname(file), target)}";`);
}

const fileIn = (path: string) => (path.endsWith(".ts") ? path : `${path}/file.ts`);

test("each layer may import itself, what the table lists and package.json, but no test", () => {
  for (const [layer, allowed] of Object.entries(LAYERS)) {
    const file = fileIn(layer);
    for (const target of [...[layer, ...allowed].map(fileIn), "package.json"])
      assert.deepEqual(importing(file, target), []);
    assert.deepEqual(importing(file, "test/run.ts"), [
      `${file} imports test/run.ts, which ${layer}/ may not`,
    ]);
  }
});

test("an import against the direction of the layers is refused", () => {
  for (const [layer, target] of [
    ["process", "link/wire"],
    ["link/wire", "link/core"],
    ["link/encap", "link/protocol"],
    ["link/protocol", "link/underlay"],
    ["link/protocol", "link/datapath"],
    ["link/datapath", "link/protocol"],
    ["link/underlay", "link/protocol"],
    ["link/runtime", "kube"],
    ["link/host", "api"],
    ["api", "kube"],
    ["kube", "operator"],
    ["operator", "link/runtime"],
    ["server", "relay"],
    ["relay", "server"],
    ["cni", "operator"],
    ["cli", "lab"],
  ])
    assert.equal(importing(fileIn(layer), fileIn(target)).length, 1, `${layer} imports ${target}`);
});

test("a file belongs to the longest entry, and entries match whole names", () => {
  assert.deepEqual(importing("cli/lab/up.ts", "lab/lab.ts"), []);
  assert.equal(importing("cli/labels.ts", "lab/lab.ts").length, 1);
  assert.equal(importing("api/kinds.ts", "link/wireless/radio.ts").length, 1);
});

test("an entry that names one file does not allow the rest of its folder", () => {
  assert.deepEqual(importing("cli/main.ts", "image/tools/questions.ts"), []);
  assert.equal(importing("cli/main.ts", "image/tools/main.ts").length, 1);
});

test("every form of import counts", () => {
  for (const source of [
    'import type { Lab } from "../lab/lab.ts";',
    'import {\n  Lab,\n} from "../lab/lab.ts";',
    'export { Lab } from "../lab/lab.ts";',
    'import "../lab/lab.ts";',
    'const { Lab } = await import("../lab/lab.ts");',
    'const { Lab } = await import(\n  "../lab/lab.ts"\n);',
  ])
    assert.deepEqual(wrongImports("cli/main.ts", source), [
      "cli/main.ts imports lab/lab.ts, which cli/ may not",
    ]);
});

test("the state machines import no module of Node.js that does I/O", () => {
  for (const layer of ["link/wire", "link/core", "link/encap", "link/protocol"]) {
    const file = fileIn(layer);
    assert.deepEqual(wrongImports(file, 'import "node:fs";'), [
      `${file} imports node:fs, but ${layer}/ does no I/O`,
    ]);
    assert.deepEqual(wrongImports(file, 'import "node:crypto";'), []);
  }
  assert.deepEqual(wrongImports("link/runtime/file.ts", 'import "node:fs";'), []);
});

test("a file in no layer is refused", () => {
  assert.match(wrongImports("link/new/file.ts", "").join(), /^link\/new\/file\.ts is in no layer/);
});

test("the table names only paths that exist", () => {
  const paths = new Set(Object.entries(LAYERS).flat(2));
  assert.deepEqual(
    [...paths].filter((path) => !existsSync(join(ROOT, path))),
    [],
  );
});

test("every top-level layer is type-checked and packed, and all but the user's tools go into the image", () => {
  const read = (name: string) => readFileSync(join(ROOT, name), "utf8");
  const checked = JSON.parse(read("tsconfig.json")).include;
  const packed = JSON.parse(read("package.json")).files;
  const inImage = read(".dockerignore").split("\n");
  for (const folder of new Set(Object.keys(LAYERS).map((layer) => layer.split("/")[0]))) {
    assert.ok(checked.includes(folder), `tsconfig.json lacks ${folder}`);
    assert.ok(packed.includes(folder), `package.json lacks ${folder}`);
    assert.equal(
      inImage.includes(`!${folder}`),
      !["cli", "lab"].includes(folder),
      `.dockerignore and ${folder}`,
    );
  }
});
