import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { ManagedTable } from "../../../../../cni/agent/host/tables/managed-table.ts";
import { tableRemoval } from "../../../../../cni/nft/syntax.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";
import { sh } from "../../../../support/node/cni-node.ts";

isolateThisProcess();

test("a table that is repaired while others change theirs is written once", async () => {
  const table = new ManagedTable("ours", "c");
  const repair = (verdict) =>
    table.repair(`${tableRemoval("ours")}table inet ours { chain c { ${verdict}; }; }\n`, async () => {});
  const amidChanges = async (repairing) => {
    while ((await Promise.race([repairing, setImmediate()])) === undefined)
      sh("nft 'add table ip other; delete table ip other'");
    return repairing;
  };
  assert.equal(await repair("accept"), true);
  sh("nft flush ruleset");
  assert.deepEqual([await amidChanges(repair("accept")), await repair("accept")], [true, false]);
  sh("nft flush table inet ours");
  assert.equal(await repair("accept"), true);
  // Nothing shows how new rules should read, so those are written until nobody interferes.
  assert.deepEqual(
    [await amidChanges(repair("drop")), await repair("drop"), await repair("drop")],
    [true, true, false],
  );
});
