import assert from "node:assert/strict";
import { test } from "node:test";
import { SLOW_PATH } from "../../../../../link/datapath/maps/layout.ts";
import { ReadPosition } from "../../../../../link/datapath/maps/read-position.ts";

function counter() {
  let stored;
  return { get: () => stored, set: (_key, value) => (stored = value) };
}

/** A Client that finds no counts in the maps, as after its role was removed from them. */
function startClient() {
  const [written, read] = [counter(), counter()];
  const position = new ReadPosition({ slowPathWritten: () => written, slowPathRead: () => read }, 8061);
  position.update();
  return { written, read, position };
}

test("a share that an earlier Client on the port has left is not taken for one that waits", () => {
  const first = startClient().written.get().value + 1;
  const { written, read } = startClient();
  assert.deepEqual(read.get(), written.get());
  // This is the test in bpf/shares.h.
  assert.ok((first - read.get().value - 1) >>> 0 >= SLOW_PATH.queue);
});

test("the position wraps around, and catches up with dropped packets once the queue is empty", () => {
  const { written, read, position } = startClient();
  written.set(undefined, { value: 2 ** 32 - 10 });
  position.update();
  written.set(undefined, { value: 500 });
  position.advance(64, false);
  assert.equal(read.get().value, 54);
  position.advance(40, true);
  assert.equal(read.get().value, 500);
});
