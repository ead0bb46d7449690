import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { schemaOf } from "../../../../api/crd/definitions.ts";
import { aeroLink } from "../../../../api/resources/aero-link.ts";
import { annotationsOfRecreated, recordOf } from "../../../../operator/defaults/chart-record.ts";
import { mergeValues, onlyStated, withOwnDefaults } from "../../../../operator/defaults/chart-values.ts";

/** RFC 7386. */
function patched(target, patch) {
  if (typeof patch !== "object" || Array.isArray(patch)) return patch;
  const result = { ...target };
  for (const [key, value] of Object.entries(patch)) {
    if (value === null) delete result[key];
    else result[key] = patched(result[key], value);
  }
  return result;
}

const some = (fields) => fc.record(fields, { requiredKeys: [], noNullPrototype: true });
const leaf = fc.integer({ min: 0, max: 2 });
const values = some({
  a: leaf,
  list: fc.array(leaf, { maxLength: 2 }),
  inner: some({ b: leaf, deep: some({ c: leaf }) }),
});

test("an unedited spec becomes the new values, and an edited field never changes", () => {
  const property = fc.property(values, values, (before, wanted) => {
    const clean = mergeValues(before, wanted, before);
    assert.deepEqual([patched(before, clean.patch), clean.applied, clean.edited], [wanted, wanted, []]);

    const live = patched(before, { inner: { b: 9 } });
    const { patch, applied, edited } = mergeValues(before, wanted, live);
    const next = patched(live, patch);
    assert.deepEqual([next.inner.b, next.a, next.list], [9, wanted.a, wanted.list]);
    assert.deepEqual(edited, before.inner?.b === wanted.inner?.b ? [] : ["inner.b"]);
    const again = mergeValues(JSON.parse(JSON.stringify(applied)), wanted, next);
    assert.deepEqual([again.patch, again.edited], [{}, edited]);
  });
  fc.assert(property, { seed: 3, numRuns: 500 });
});

test("a default that the API server or the operator filled in is no edit", () => {
  const live = { mtu: 1500, outside: { mode: "masquerade" }, servers: { replicas: 2, perClient: 3 } };
  const wanted = { mtu: 1400, servers: { replicas: 3, perClient: 1 } };
  const schema = withOwnDefaults(schemaOf(aeroLink).properties.spec, { mtu: 1500 });
  const { patch, edited } = mergeValues({ outside: {} }, wanted, live, schema);
  assert.deepEqual(
    [patch, edited],
    [{ mtu: 1400, outside: null, servers: { replicas: 3 } }, ["servers.perClient"]],
  );
});

test("a link that the operator creates again keeps every field that it had", () => {
  const spec = { mtu: 9000, encryption: "none", servers: { replicas: 2 } };
  const record = recordOf({ metadata: { annotations: annotationsOfRecreated("default", spec) } });
  const wanted = { mtu: 1400, encryption: "wireguard", servers: { replicas: 2 } };
  const schema = schemaOf(aeroLink).properties.spec;
  const { patch, edited } = mergeValues(onlyStated(record.spec, wanted), wanted, spec, schema);
  assert.deepEqual([patch, edited], [{}, ["mtu", "encryption"]]);
});
