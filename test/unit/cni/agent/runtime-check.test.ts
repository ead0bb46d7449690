import assert from "node:assert/strict";
import { test } from "node:test";
import { RuntimeCheck } from "../../../../cni/agent/health/runtime-check.ts";

const failure = (seconds, cause) => ({
  lastTimestamp: new Date(seconds * 1000).toISOString(),
  message: `Failed to create pod sandbox: rpc error: plugin type="aerolink" failed (add): ${cause}`,
});
const NOT_FOUND = 'failed to find plugin "aerolink" in path [/usr/lib/cni]';

test("a runtime that looks in another folder is named, until it calls the plugin", async () => {
  const events = [failure(5, NOT_FOUND), failure(15, "the pool is full")];
  let reads = 0;
  const check = new RuntimeCheck(async () => ++reads && events);
  await check.check(false, 0);
  await check.check(true, 10_000);
  assert.deepEqual([check.fault, reads], [undefined, 1]);

  events.push(failure(16, NOT_FOUND));
  await check.check(true, 20_000);
  assert.match(check.fault, /in \/usr\/lib\/cni: set the chart's agent.cniBinDir/);

  check.noteCall();
  await check.check(true, 30_000);
  assert.deepEqual([check.fault, reads], [undefined, 2]);
});
