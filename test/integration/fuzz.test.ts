import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { fuzz } from "../fuzz/engine.ts";

test("coverage leads the fuzzer to six bytes that chance would never find", () => {
  const secret = Buffer.from("aero55");
  const counters = new Uint8Array(8);
  const check = (bytes) => {
    for (let i = 0; bytes[i] === secret[i]; i++) {
      counters[i]++;
      assert.ok(i < secret.length - 1);
    }
  };
  const { failure } = fuzz({ seeds: [Buffer.alloc(8)], check }, { counters, seed: 1, runs: 1_000_000 });
  assert.deepEqual(failure.input.subarray(0, secret.length), secret);
});

test("a seeded pass finds no fault in any parser, and reaches the code of each", () => {
  const program = join(import.meta.dirname, "../fuzz/run.ts");
  const { status, stdout, stderr } = spawnSync(process.execPath, [program, "--seed=1", "--runs=5000"], {
    encoding: "utf8",
  });
  assert.equal(status, 0, stderr);
  assert.match(stdout, /^roles: 5000 inputs/m);
  assert.doesNotMatch(stdout, / 0 statements/);
});
