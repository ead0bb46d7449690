import assert from "node:assert/strict";
import { test } from "node:test";
import { couldHold, demandFor, nothingToGrant, readPool } from "../../../ipam/pools.ts";
import { parsePrefix } from "../../../link/wire/ip/address.ts";

function pool(name, cidr, { spec, metadata, ready = "True" } = {}) {
  const conditions = ["Ready", "Accepted"].map((type) => ({
    type,
    status: ready,
    message: "it overlaps another",
  }));
  return readPool({ metadata: { name, ...metadata }, spec: { cidr, ...spec }, status: { conditions } });
}

const open = pool("open", "10.0.0.0/24");
const gold = pool("gold", "10.1.0.0/24", { spec: { namespaceSelector: { matchLabels: { tier: "gold" } } } });
const leaving = pool("leaving", "10.2.0.0/24", { metadata: { deletionTimestamp: "2026-01-01T00:00:00Z" } });
const rejected = pool("rejected", "10.3.0.0/24", { ready: "False" });
const shop = { name: "shop", labels: { tier: "gold" } };
const blog = { name: "blog" };
const names = (demand) => demand?.sources.map((source) => source.pool.name);

test("a pool that selects the namespace is the only one used, and nodes never use it", () => {
  const pools = [gold, leaving, open, rejected];
  assert.deepEqual(names(demandFor(pools, shop, { family: 4 })), ["gold"]);
  assert.deepEqual(names(demandFor(pools, blog, { family: 4 })), ["open"]);
  assert.deepEqual(names(demandFor(pools, undefined, { family: 4 })), ["open"]);
});

test("an empty selector restricts nothing", () => {
  const all = pool("all", "10.4.0.0/24", { spec: { namespaceSelector: {} } });
  assert.deepEqual(names(demandFor([all, open], undefined, { family: 4 })), ["all", "open"]);
});

test("a family with no pool is skipped, unless a length was asked for", () => {
  assert.equal(demandFor([open], blog, { family: 6 }), undefined);
  assert.throws(
    () => demandFor([open], blog, { family: 6, length: 56 }),
    /IPv6 \/56: the link has no IPv6 AeroPrefix/,
  );
});

test("an impossible length is refused, with the pool's name", () => {
  const six = pool("six", "fd00::/40");
  assert.throws(
    () => demandFor([open], blog, { family: 4, length: 33 }),
    /AeroPrefix open .*longest possible is \/32/,
  );
  assert.throws(
    () => demandFor([six], blog, { family: 6, length: 65 }),
    /AeroPrefix six .*longest possible is \/64/,
  );
  assert.throws(
    () => demandFor([open], blog, { family: 4, length: 23 }),
    /larger than AeroPrefix open \(10.0.0.0\/24\)/,
  );
  assert.deepEqual(names(demandFor([open, pool("big", "10.8.0.0/16")], blog, { family: 4, length: 23 })), [
    "big",
  ]);
});

test("with nothing to grant, each pool's cause is named", () => {
  assert.match(
    nothingToGrant([gold, leaving, rejected], blog, [{ family: 4 }, { family: 6 }]).message,
    /gold .* does not select namespace blog; .*leaving .* is being deleted; .*rejected .* is not Ready: it overlaps/,
  );
});

test("a lease can be restored in a pool that is being deleted, but not in one that would never give it", () => {
  const pools = [gold, leaving, rejected, pool("six", "fd00::/40")];
  const verdicts = ["10.2.0.1/32", "10.1.0.1/32", "10.3.0.1/32", "10.2.0.0/23", "fd00::/80"].map((text) =>
    couldHold(pools, blog, parsePrefix(text)),
  );
  assert.deepEqual(verdicts, [true, false, false, false, false]);
});
