/** The programs' record of when each path carried data. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { monotonicMillis } from "../../../../link/datapath/clock.ts";
import { SILENCE, SILENCE_MS } from "../../../../link/datapath/maps/layout.ts";
import { readRing } from "../../../../link/datapath/maps/ring.ts";
import { endpointId } from "../../../../link/protocol/neighbor/neighbor.ts";
import { eventually } from "../../../support/eventually.ts";
import { at, FAR, POD, prefixOf, run, startClient, tcp, wrap } from "./frames.ts";

/** The coarse clock is behind by up to a tick. */
const assertRecent = (time) =>
  assert.ok(time <= monotonicMillis() && time > monotonicMillis() - 5_000, `${time}`);

test("each direction is recorded by itself, and refused data is not", () => {
  const { self, server, mirror, routeTo } = startClient(4);
  const peer = at(4, 3, 8061);
  routeTo(peer, prefixOf(4, 7));
  const activityOf = (neighbor) => mirror.pathUse(endpointId(neighbor), { underlay: 0, peer: neighbor });

  run("from_pod", tcp(POD[4], FAR[4]));
  assertRecent(activityOf(server).sentAt);
  assert.equal(activityOf(server).receivedAt, -Infinity);

  run("from_wire", wrap(peer, self, tcp(FAR[6], POD[6])));
  assert.deepEqual(activityOf(peer), { sentAt: -Infinity, largeSentAt: -Infinity, receivedAt: -Infinity });
  run("from_wire", wrap(peer, self, tcp(FAR[4], POD[4])));
  assertRecent(activityOf(peer).receivedAt);
  assert.equal(activityOf(peer).sentAt, -Infinity);
});

test("a path on which data only goes out is reported", async (t) => {
  const { server, mirror } = startClient(4);
  const reports = [];
  t.after(readRing("silences", (record) => reports.push(SILENCE.decode(record))));
  const began = monotonicMillis();
  await eventually(() => {
    run("from_pod", tcp(POD[4], FAR[4]));
    assert.notEqual(reports.length, 0);
  });
  assert.ok(monotonicMillis() - began >= SILENCE_MS - 10);
  assert.deepEqual(mirror.pathAt(reports[0].neighbor, reports[0].slot).path.peer, server);
});
