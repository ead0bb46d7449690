import assert from "node:assert/strict";
import { test } from "node:test";
import Type from "typebox";
import { parserOf } from "../../../../link/wire/schema.ts";

test("a format that only the API server knows draws no warning, and the field is still checked", (t) => {
  const warn = t.mock.method(console, "warn", () => {});
  const parse = parserOf(Type.Object({ key: Type.Integer({ format: "int64", minimum: 0 }) }));
  assert.deepEqual(parse({ key: 7 }), { key: 7 });
  assert.throws(() => parse({ key: -1 }), /^RangeError: key must be >= 0$/);
  assert.equal(warn.mock.callCount(), 0);
});
