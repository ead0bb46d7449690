import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { pino } from "pino";
import { Registry } from "prom-client";
import { LeaseCache } from "../../../../ipam/lease-cache.ts";
import { parsePrefix } from "../../../../link/wire/ip/address.ts";
import { Renewer } from "../../../../server/dhcp/renewer.ts";
import { eventually } from "../../../support/eventually.ts";

const INFINITE_MS = 1000 * 0xffff_ffff;
const OWNER = { client: "n1", holder: { id: "0".repeat(32) } };
const leaseOf = (text) => ({ ...OWNER, uid: text, name: text, prefix: parsePrefix(text), state: "active" });

/** A Renewer whose DHCPv6 server grants infinite lifetimes, after `answered` resolves. */
function start(t, answered?) {
  const asked = [];
  const registry = new Registry();
  const renewer = new Renewer({
    log: pino({ enabled: false }),
    registry,
    database: { leaseCache: new LeaseCache() },
    bindingOf: ({ name }) => ({
      async extend(prefix) {
        asked.push(`renew ${name}`);
        await answered;
        return { prefix, renewAt: performance.now() + INFINITE_MS };
      },
      release: async () => asked.push(`release ${name}`),
    }),
  });
  t.after(() => renewer.stop());
  const runs = async () =>
    (await registry.getSingleMetric("aerolink_controller_runs_total").get()).values[0]?.value;
  return { renewer, asked, runs };
}

test("a lease is renewed once the shard is known, is then left alone, and is released when it ends", async (t) => {
  const { renewer, asked, runs } = start(t);
  const lease = leaseOf("fd00::/64");
  renewer.track(lease);
  await eventually(async () => assert.equal(await runs(), 1));
  assert.deepEqual(asked, []);

  renewer.configure({ index: 0, count: 1 });
  await eventually(async () => assert.equal(await runs(), 3));
  await sleep(50);
  assert.deepEqual([asked, await runs()], [["renew fd00::/64"], 3]);

  lease.state = "released";
  renewer.ended(lease.uid);
  await eventually(() => assert.deepEqual(asked, ["renew fd00::/64", "release fd00::/64"]));
});

test("an owner has one exchange at a time", async (t) => {
  const answered = Promise.withResolvers();
  const { renewer, asked, runs } = start(t, answered.promise);
  renewer.configure({ index: 0, count: 1 });
  for (const text of ["fd00::/64", "10.0.0.1/32"]) renewer.track(leaseOf(text));
  await eventually(async () => assert.ok((await runs()) >= 2));
  assert.deepEqual(asked, ["renew fd00::/64"]);
  answered.resolve();
  await eventually(() => assert.deepEqual(asked, ["renew fd00::/64", "renew 10.0.0.1/32"]));
});
