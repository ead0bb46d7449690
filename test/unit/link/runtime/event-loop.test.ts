import assert from "node:assert/strict";
import { test } from "node:test";
import { EventLoop } from "../../../../link/runtime/event-loop.ts";

/** A machine whose one timer is always overdue, until it has been woken. */
function start(t) {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const seen = [];
  const machine = { wake: () => ["woken"], nextWake: () => (seen.includes("woken") ? undefined : 0) };
  const loop = new EventLoop(machine, {
    apply: (effect) => seen.push(effect),
    onPacketError: (error) => seen.push(error.message),
  });
  return { loop, seen };
}

test("effects are applied in order, and the machine is woken once for its timer", (t) => {
  const { loop, seen } = start(t);
  loop.run(() => ["a", "b"]);
  loop.run(() => ["c"]);
  t.mock.timers.tick(1_000);
  assert.deepEqual(seen, ["a", "b", "c", "woken"]);
});

test("a throw is caught only for a packet, and does not lose the timer", (t) => {
  const { loop, seen } = start(t);
  const broken = () => assert.fail("bug");
  loop.handlePacket(broken);
  t.mock.timers.tick(1);
  assert.deepEqual(seen, ["bug", "woken"]);
  assert.throws(() => loop.run(broken), /bug/);
});

test("a throw in a timer is caught only if the handler asks for that", (t) => {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const seen = [];
  const ring = (catchesTimers) => {
    const timers = [0];
    const machine = { wake: () => assert.fail("bug"), nextWake: () => timers.pop() };
    new EventLoop(machine, { catchesTimers, onPacketError: (error) => seen.push(error.message) }).run(
      () => [],
    );
    t.mock.timers.tick(1);
  };
  ring(true);
  assert.deepEqual(seen, ["bug"]);
  assert.throws(() => ring(false), /bug/);
});

test("a stopped loop delivers neither events nor timers", (t) => {
  const { loop, seen } = start(t);
  loop.run(() => []);
  loop.stop();
  loop.run(() => ["late"]);
  t.mock.timers.tick(1_000);
  assert.deepEqual(seen, []);
});
