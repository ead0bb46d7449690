import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { DeviceChecks } from "../../../../link/runtime/client/device-checks.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess();

test("devices are checked in every round after a change, and otherwise in one of three", async (t) => {
  const checks = new DeviceChecks();
  t.after(checks.stop);
  const rounds = (count) => Array.from({ length: count }, () => checks.next(true)).join(" ");
  const afterChange = "some some some none none all";
  assert.equal(rounds(6), afterChange);
  for (const change of [
    "ip link add other type bridge",
    "tc qdisc add dev other clsact",
    "tc filter add dev other ingress pref 2 bpf bytecode '1,6 0 0 0'",
    "tc filter del dev other ingress pref 2",
    "tc qdisc del dev other clsact",
  ]) {
    assert.equal(rounds(3), "none none all");
    execSync(change);
    // The kernel has queued the announcement, and a whole turn of the event loop reads it.
    await setImmediate();
    await setImmediate();
    assert.equal(rounds(6), afterChange, change);
  }
  assert.equal(`${checks.next(false)} ${rounds(5)}`, afterChange);
});
