import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { PrivateKey } from "../../../../../link/trust/keys.ts";
import { planLinkRanges } from "../../../../../operator/links/status/ranges.ts";
import { keyStateOf, planRecord, recordEntry, recordOf } from "../../../../../operator/links/trust/record.ts";
import { aLease, aLink, aPrefix } from "../../../../support/fixtures/resources.ts";

let serial = 0;

/** One link and its entries in the Secrets, with names in place of keys. */
class Site {
  generation = 0;
  status;
  stored;
  held = [];
  copied = [];
  unused = [];

  /** One reconcile. `lost` drops the write of the status, as a conflict does. */
  step({ lost = false } = {}) {
    const { record, unused } = planRecord({
      ...this,
      link: aLink("default", { keys: { link: this.generation } }, this.status),
      port: 8060,
      overlapped: true,
      makeKey: () => this.held[this.held.push(`key${++serial}`) - 1],
      makeIdentity: () => `identity${++serial}`,
      held: [...this.held],
    });
    const available = [...this.held, ...this.copied];
    this.stored = record;
    this.held = record.publicKeys.filter((key) => available.includes(key));
    this.copied = [...this.held];
    this.unused.push(...unused);
    if (!lost) this.status = { identity: record.identity, ...keyStateOf(record) };
    return this;
  }

  settle() {
    for (let steps = 0; steps < 8; steps++) this.step();
    return this;
  }

  backup() {
    return { stored: this.stored, held: [...this.held], generation: this.generation };
  }

  /** `kubectl apply` keeps the entries that the backup lacks, and `kubectl replace` does not. */
  restore({ stored, held, generation }, how) {
    const kept = how === "apply" ? this.held : [];
    return Object.assign(this, { stored, generation, held: [...new Set([...kept, ...held])] });
  }
}

for (const how of ["apply", "replace"]) {
  test(`a backup that is restored by ${how} over a fresh install wins, and the fresh key is set aside`, () => {
    const [old, fresh] = [new Site().settle(), new Site().settle()];
    const displaced = fresh.status.publicKeys;
    assert.deepEqual(fresh.restore(old.backup(), how).settle().status, old.status);
    assert.deepEqual(fresh.unused, displaced);
  });

  test(`an older backup of a running link, restored by ${how}, does not undo its rotation`, () => {
    const site = new Site().settle();
    const backup = site.backup();
    site.generation = 1;
    const { status } = site.settle();
    assert.deepEqual(site.restore({ ...backup, generation: 1 }, how).settle().status, status);
    assert.deepEqual(site.unused, backup.held);
  });
}

test("the key of a backup that has no record is taken into use, before or after the operator has made its own", () => {
  assert.deepEqual(Object.assign(new Site(), { held: ["old"] }).step().status.publicKeys, ["old"]);
  const site = new Site().settle();
  site.held.push("old");
  assert.deepEqual(site.settle().status.publicKeys, ["old"]);
});

test("through any losses, the identity stays, the link ends with a key that it holds, and only a rotation changes that", () => {
  const events = {
    step: (site) => site.step(),
    conflict: (site) => site.step({ lost: true }),
    rotate: (site) => site.generation++,
    recreateLink: (site) => Object.assign(site.step(), { status: undefined }),
    loseSecret: (site) => Object.assign(site.step(), { stored: undefined, held: [] }),
    loseCopy: (site) => Object.assign(site.step(), { copied: [] }),
  };
  fc.assert(
    fc.property(fc.array(fc.constantFrom(...Object.keys(events)), { maxLength: 20 }), (names) => {
      const site = new Site().settle();
      const { identity, publicKeys } = site.status;
      for (const name of names) events[name](site);
      const { status, held, unused } = site.settle();
      assert.deepEqual([status.identity, status.publicKeys, held.length, unused], [identity, held, 1, []]);
      assert.equal(held[0] !== publicKeys[0], names.includes("rotate"));
    }),
    { seed: 17, numRuns: 500 },
  );
});

test("a record is read back as it was written, and a damaged one counts as none", () => {
  const record = { identity: "a".repeat(32), publicKeys: [PrivateKey.generate().publicKey.text], spec: {} };
  assert.deepEqual(recordOf({ data: recordEntry("blue", record) }, "blue"), record);
  for (const text of ["", "{", "null", JSON.stringify({ ...record, publicKeys: ["hello"] })])
    assert.equal(recordOf({ data: { "blue.json": btoa(text) } }, "blue"), undefined);
});

test("a range whose AeroPrefix has gone is routed while a pod is in it, unless another prefix has taken it", () => {
  const routed = ["10.1.0.0/16", "10.2.0.0/16", "10.3.0.0/16"];
  const leases = [aLease("10.1.0.1/32", {}), aLease("10.2.0.1/32"), aLease("10.3.0.1/32", {})];
  const other = aPrefix("other", "10.3.0.0/24", { link: "other", accepted: true });
  assert.deepEqual(planLinkRanges("default", routed, [other], leases), {
    accepted: [],
    orphaned: ["10.1.0.0/16"],
  });
});
