import assert from "node:assert/strict";
import { mkdtempSync, readdirSync, renameSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { pino } from "pino";
import { Memberships, RELEASE_GRACE_MS } from "../../../../cni/agent/links/memberships.ts";
import { formatAllocation, parseAllocation } from "../../../../cni/agent/state/allocation.ts";
import { StateStore } from "../../../../cni/agent/state/state-store.ts";
import { parsePrefix } from "../../../../link/wire/ip/address.ts";

const log = pino({ level: "silent" });
const ALLOCATION = {
  holder: { id: "a".repeat(32), pod: { namespace: "shop", name: "web", uid: "u1" } },
  link: "default",
  delegations: [{ prefix: parsePrefix("10.244.0.7/32"), generation: 9 }],
  sandbox: { container: "c1", ifname: "eth0", network: "net", mac: "0a:00:00:00:00:01", addedAt: 1 },
};

function stateDir(t) {
  const dir = mkdtempSync(join(tmpdir(), "aerolink-state-"));
  t.after(() => rmSync(dir, { recursive: true }));
  return dir;
}

test("a file of version 1 stays readable", () => {
  const text =
    '{"version":1,"checksum":"09efd60f56931a2e49743510085e5fca","holding":{"holder":{"id":"aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa","pod":{"namespace":"shop","name":"web","uid":"u1"}},"link":"default","delegations":[{"prefix":"10.244.0.7/32","generation":9}],"sandbox":{"container":"c1","ifname":"eth0","network":"net","mac":"0a:00:00:00:00:01","addedAt":1}}}';
  assert.deepEqual(parseAllocation(text), ALLOCATION);
  assert.equal(formatAllocation(ALLOCATION), `${text}\n`);
});

test("no cut and no flipped bit goes unnoticed", () => {
  const bytes = Buffer.from(formatAllocation(ALLOCATION).trim());
  for (let at = 0; at < bytes.length; at++) {
    assert.throws(() => parseAllocation(bytes.toString("utf8", 0, at)));
    assert.throws(() => parseAllocation(Buffer.from(bytes.with(at, bytes[at] ^ 1)).toString()));
  }
});

test("a file from a later agent is refused by its version", () => {
  assert.throws(() => parseAllocation('{"version":2}'), /version 2, and this agent reads 1/);
});

test("a restart finds a holder as the last step left it", async (t) => {
  const dir = stateDir(t);
  const store = new StateStore(dir, log);
  const afterRestart = async () => {
    await store.flushed();
    const next = new StateStore(dir, log);
    return [next.allocations(), next.leftovers().map(({ holder }) => holder)];
  };
  await store.expect(ALLOCATION);
  assert.deepEqual(await afterRestart(), [[], [ALLOCATION.holder]]);
  await store.commit(ALLOCATION);
  assert.deepEqual(await afterRestart(), [[ALLOCATION], []]);
  store.retire(ALLOCATION);
  assert.deepEqual(await afterRestart(), [[], [ALLOCATION.holder]]);
  store.forget(ALLOCATION.holder.id);
  assert.deepEqual(await afterRestart(), [[], []]);
  assert.deepEqual(readdirSync(join(dir, "holders")), []);
});

test("a holder that comes back is no longer a leftover", async (t) => {
  const store = new StateStore(stateDir(t), log);
  store.retire(ALLOCATION);
  await store.commit(ALLOCATION);
  assert.deepEqual([store.allocations(), store.leftovers()], [[ALLOCATION], []]);
});

test("a file under another holder's name gives no address", async (t) => {
  const dir = stateDir(t);
  await new StateStore(dir, log).commit(ALLOCATION);
  const other = "b".repeat(32);
  renameSync(join(dir, "holders", `${ALLOCATION.holder.id}.json`), join(dir, "holders", `${other}.json`));
  const store = new StateStore(dir, log);
  assert.deepEqual(store.allocations(), []);
  assert.match(store.damaged.get(other), /b\.json: it belongs to another holder/);
});

test("a released holder is forgotten only after its link has been ready for the whole grace period", async (t) => {
  const store = new StateStore(stateDir(t), log);
  let notReady: string | undefined;
  const client = { release() {}, whyNotReady: () => notReady };
  const memberships = new Memberships({ store, log, onChange() {}, startRuntime: async () => client });
  await memberships.sync([{ name: "default", ports: {} }]);
  memberships.release(ALLOCATION);
  const leftAt = (periods) => {
    memberships.forgetReleased(periods * RELEASE_GRACE_MS);
    return store.leftovers().length;
  };
  assert.equal(leftAt(0), 1);
  notReady = "no Server answers";
  assert.equal(leftAt(2), 1);
  notReady = undefined;
  assert.deepEqual([leftAt(3), leftAt(3.9), leftAt(4)], [1, 1, 0]);
  await store.flushed();
});
