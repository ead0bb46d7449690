import assert from "node:assert/strict";
import { test } from "node:test";
import { AERO_DIALECT } from "../../../../link/wire/dialect.ts";
import { parseAddress } from "../../../../link/wire/ip/address.ts";
import { parseIp } from "../../../../link/wire/ip/ip.ts";
import { omniDialect } from "../../../../link/wire/omni/dialect.ts";
import { defaultOmniSettings } from "../../../../link/wire/omni/settings.ts";

const WORDS = ["generation", "session", "clusterId", "quietMs"];
const BYTES = ["credential", "introduction", "agreement", "bareSources"];

test("no two of Aerolink's own options share a code", () => {
  const values = [...WORDS.map((name) => [name, 4]), ...BYTES.map((name) => [name, Buffer.alloc(4, 1)])];
  const [source, destination] = ["fe80::1", "fe80::2"].map(parseAddress);
  const ends = { kind: "advertisement", solicited: true, source, destination, target: source };
  for (const dialect of [AERO_DIALECT, omniDialect(defaultOmniSettings("link"))]) {
    for (const [name, value] of values) {
      const { options } = dialect.parse(parseIp(dialect.build({ ...ends, options: { [name]: value } })));
      const found = values.map(([each]) => [each, options[each]]).filter(([, read]) => read !== undefined);
      assert.deepEqual(found, [[name, value]]);
    }
  }
});
