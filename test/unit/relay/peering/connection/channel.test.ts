import assert from "node:assert/strict";
import { duplexPair } from "node:stream";
import { test } from "node:test";
import fc from "fast-check";
import { Channel, MAX_FRAME_BYTES } from "../../../../../relay/peering/connection/channel.ts";
import { Refusal } from "../../../../../relay/peering/connection/messages.ts";
import { Inbox, Outbox } from "../../../../../relay/peering/documents.ts";
import { descriptionOf } from "./support.ts";

const origin = { identity: "a".repeat(32), name: "east" };
const hello = { type: "hello", relay: 7, description: descriptionOf("a") };

function frameOf(kind, body) {
  const bytes = Buffer.from(typeof body === "string" ? body : JSON.stringify(body));
  return Buffer.concat([Buffer.from([kind, bytes.length >> 16, bytes.length >> 8, bytes.length]), bytes]);
}

async function readAll(chunks) {
  const [near, far] = duplexPair();
  const channel = new Channel(near);
  void (async () => {
    for (const chunk of chunks) await new Promise((resolve) => setImmediate(resolve, far.write(chunk)));
    far.end();
  })();
  const frames = [];
  for (let frame = await channel.next(); frame; frame = await channel.next()) frames.push(frame);
  return frames;
}

test("frames arrive whole and in order, however the stream is cut", async () => {
  const frame = fc.oneof(
    fc.uint8Array({ maxLength: 300 }).map((bytes) => ({ type: "bgp", bytes: Buffer.from(bytes) })),
    fc
      .string({ unit: "grapheme" })
      .map((content) => ({ type: "document", origin, topic: "t", key: "k", content })),
    fc.constantFrom(hello, { type: "synced" }),
  );
  const property = fc.asyncProperty(
    fc.array(frame, { minLength: 1 }),
    fc.integer({ min: 1, max: 400 }),
    async (frames, size) => {
      const written = [];
      const sink = { writable: true, on: () => sink, write: (bytes) => written.push(bytes) };
      for (const each of frames) new Channel(sink).send(each);
      const bytes = Buffer.concat(written);
      const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) =>
        bytes.subarray(i * size, (i + 1) * size),
      );
      assert.deepEqual(await readAll(chunks), frames);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 60 });
});

test("a newer Relay's kinds, types and fields are skipped", async () => {
  const newer = { ...hello, mood: "good", description: { ...hello.description, colour: "red" } };
  assert.deepEqual(await readAll([frameOf(9, "?"), frameOf(1, { type: "gossip" }), frameOf(1, newer)]), [
    hello,
  ]);
});

for (const [what, bytes, cause] of [
  ["too long", Buffer.from([1, (MAX_FRAME_BYTES >> 16) + 1, 0, 0]), /longer than/],
  ["no JSON", frameOf(1, "{"), /malformed/],
  ["null", frameOf(1, "null"), /malformed/],
  [
    "a range that is none",
    frameOf(1, { ...hello, description: { ...hello.description, prefixes: ["x/9"] } }),
    /description: /,
  ],
  [
    "a reason with markup",
    frameOf(1, { type: "refusal", relay: 1, reason: "<b>", message: "" }),
    /reason must match/,
  ],
]) {
  test(`a frame that is ${what} is refused by name`, () =>
    assert.rejects(readAll([bytes]), (error) => error instanceof Refusal && cause.test(error.message)));
}

test("whatever the changes and the congestion, a subscriber ends with the sender's documents", () => {
  const document = fc.record({ key: fc.constantFrom("a", "b", "c"), content: fc.constantFrom("1", "2") });
  const state = fc
    .uniqueArray(document, { selector: ({ key }) => key })
    .map((all) => all.map((it) => ({ origin, topic: "t", ...it })));
  const property = fc.property(fc.array(fc.tuple(state, fc.nat(3))), state, (history, last) => {
    const inbox = new Inbox();
    const channel = {
      room: 0,
      get isCongested() {
        return this.room-- <= 0;
      },
      send: (frame) => ({ document: inbox.add, withdraw: inbox.remove })[frame.type]?.call(inbox, frame),
    };
    const outbox = new Outbox(channel);
    for (const [documents, room] of [...history, [last, Infinity]]) {
      channel.room = room;
      outbox.send(documents);
    }
    assert.deepEqual(new Set(inbox.values()), new Set(last));
  });
  fc.assert(property, { seed: 1 });
});

test("a peer's documents have a limit", () => {
  const inbox = new Inbox();
  const add = (key) => inbox.add({ origin, topic: "t", key, content: "x".repeat(256 * 1024) });
  for (let i = 0; i < 128; i++) add(`${i % 64}`);
  assert.throws(() => add("one more"), { reason: "TooManyDocuments" });
});
