import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { MAX_PREFIXES_PER_LINK } from "../../../../api/names.ts";
import {
  formatPrefix,
  overlaps,
  parseAddress,
  parsePrefix,
  prefixOf,
} from "../../../../link/wire/ip/address.ts";
import { isAccepted, judgeAcceptance } from "../../../../operator/prefixes/acceptance.ts";
import { aPrefix } from "../../../support/fixtures/resources.ts";

const around = { reserved: [], hasLink: (link) => link !== "missing", hasPods: () => false };
const reasons = (prefixes, more = {}) =>
  prefixes.map((prefix) => judgeAcceptance(prefix, prefixes, { ...around, ...more }).reason);

test("the accepted prefix wins over an older one, and else the older wins, across links", () => {
  const older = aPrefix("z", "10.0.0.0/8", { year: 2020, link: "other" });
  assert.deepEqual(reasons([older, aPrefix("a", "10.1.0.0/16")]), ["Accepted", "OverlapsPrefix"]);
  assert.deepEqual(reasons([older, aPrefix("a", "10.1.0.0/16", { accepted: true })]), [
    "OverlapsPrefix",
    "Accepted",
  ]);
});

test("a prefix that is itself refused blocks no other", () => {
  const prefixes = [
    aPrefix("a", "10.1.0.0/16"),
    aPrefix("b", "10.0.0.0/8"),
    aPrefix("c", "10.2.0.0/16", { link: "missing" }),
    aPrefix("d", "10.2.0.0/16"),
  ];
  assert.deepEqual(reasons(prefixes), ["Accepted", "OverlapsPrefix", "LinkNotFound", "Accepted"]);
});

test("a prefix whose link has vanished holds its range while pods use it", () => {
  const prefixes = [aPrefix("a", "10.0.0.0/8", { link: "missing", accepted: true })];
  assert.deepEqual(reasons(prefixes, { hasPods: () => true }), ["Accepted"]);
  assert.deepEqual(reasons(prefixes), ["LinkNotFound"]);
});

test("a link takes only so many prefixes", () => {
  const prefixes = Array.from({ length: MAX_PREFIXES_PER_LINK + 1 }, (_, n) =>
    aPrefix(`p${n}`, `10.${n}.0.0/16`, { year: 2000 + n }),
  );
  assert.deepEqual(reasons(prefixes).slice(-2), ["Accepted", "TooManyPrefixes"]);
});

test("in whatever order prefixes come and are judged, no two accepted ones overlap", () => {
  const cidr = fc
    .tuple(fc.nat(15), fc.integer({ min: 124, max: 128 }))
    .map(([host, length]) => formatPrefix(prefixOf(parseAddress(`10.0.0.${host}`), length)));
  const step = fc.tuple(cidr, fc.integer({ min: 2000, max: 2003 }), fc.nat());
  fc.assert(
    fc.property(fc.array(step), (steps) => {
      const all = [];
      for (const [range, year, pick] of steps) {
        all.push(aPrefix(`p${all.length}`, range, { year }));
        const judged = all[pick % all.length];
        judged.status = aPrefix("", "", { accepted: judgeAcceptance(judged, all, around).ok }).status;
        const ranges = all.filter(isAccepted).map(({ spec }) => parsePrefix(spec.cidr));
        assert.ok(ranges.every((a) => ranges.every((b) => a === b || !overlaps(a, b))));
      }
    }),
    { seed: 1 },
  );
});
