import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { generatedGobgpFiles } from "../../../../../link/bgp/gobgp/generate.ts";

test("the codecs are those of the GoBGP that the image is built with", () => {
  for (const [path, text] of generatedGobgpFiles()) {
    const committed = readFileSync(join(import.meta.dirname, "../../../../..", path), "utf8");
    assert.equal(committed, text, `${path} is stale: run npm run generate`);
  }
});
