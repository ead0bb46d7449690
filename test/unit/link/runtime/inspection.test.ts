import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, rmSync, statSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { pino } from "pino";
import { DropFeed } from "../../../../link/runtime/inspection/drops.ts";
import { inspectionSocket, serveInspection } from "../../../../process/sockets/inspection-socket.ts";

test("the socket is its owner's alone, refuses bad questions by name, and tells a handler when the asker leaves", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "inspect-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const left = Promise.withResolvers();
  using _server = await serveInspection({ log: pino({ enabled: false }) }, folder, {
    twice: ({ word }, say) => [word, word].forEach((it) => void say(it)),
    wait: async (_, say, signal) => {
      say("waiting");
      left.resolve(await once(signal, "abort"));
    },
  });
  const ask = (question) => {
    const socket = connect(inspectionSocket(folder));
    socket.write(question);
    return socket;
  };
  assert.equal(statSync(inspectionSocket(folder)).mode & 0o777, 0o600);
  assert.equal(await text(ask('{"ask":"twice","word":"é"}\n')), '{"answer":"é"}\n'.repeat(2));
  assert.match(await text(ask('{"ask":"constructor"}\n')), /"error":"it cannot be asked for \\"constructor/);
  assert.match(await text(ask("{\n")), /^{"error":/);
  assert.match(await text(ask(" ".repeat(5000))), /at most 4096 bytes/);
  const waiting = ask('{"ask":"wait"}\n');
  await once(waiting, "data");
  waiting.destroy();
  await left.promise;
});

test("a flood of unlike drops is told in a bounded number of events, with every packet counted", async () => {
  const feed = new DropFeed();
  const [stopping, rested, events] = [new AbortController(), Promise.withResolvers(), []];
  const alive = setInterval(() => {}, 1000);
  feed.addSource({ poll() {}, rest: rested.resolve });
  const watching = feed.watch((event) => events.push(event) && stopping.abort(), stopping.signal);
  for (let index = 0; index < 2000; index++)
    feed.count({ reason: "no_route", where: "kernel", packets: 1, destinationPort: index % 1000 });
  await watching;
  assert.deepEqual([events.length, events.reduce((sum, { packets }) => sum + packets, 0)], [257, 2000]);
  await rested.promise;
  clearInterval(alive);
  assert.equal(feed.isWatched, false);
});
