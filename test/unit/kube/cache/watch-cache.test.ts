import assert from "node:assert/strict";
import { test } from "node:test";
import { pino } from "pino";
import { PODS } from "../../../../api/kinds.ts";
import { WatchCache } from "../../../../kube/cache/watch-cache.ts";
import { ApiClient } from "../../../../kube/client/client.ts";
import { MockApi } from "../../../support/cluster/mock-api.ts";
import { eventually } from "../../../support/eventually.ts";

async function setUp(t, names, { watchSeconds = 60, timeoutMs = 10_000, ...options } = {}) {
  const mock = new MockApi();
  await mock.listen();
  for (const name of names) mock.put(name);
  const logged = [];
  const log = pino({}, { write: (line) => logged.push(JSON.parse(line)) });
  const api = new ApiClient(mock.connection, { manager: "test", timeoutMs });
  const cache = new WatchCache(api, PODS, {
    log,
    timing: { watchSeconds, firstRetryMs: 2, maxRetryMs: 20 },
    ...options,
  });
  const changes = [];
  cache.onChange(({ type, object }) => changes.push(`${type} ${object.metadata.uid}`));
  t.after(async () => {
    await cache.stop();
    api.close();
    await mock.close();
  });
  return {
    mock,
    cache,
    logged,
    sees: (...expected) => eventually(() => assert.deepEqual(changes, expected), 10_000),
    async watching() {
      await cache.start();
      await eventually(() => assert.equal(mock.watches.size, 1));
      changes.length = 0;
    },
  };
}

test("it lists every page, then follows changes", async (t) => {
  const { mock, cache, sees } = await setUp(t, ["a", "b", "c"]);
  await cache.start();
  assert.deepEqual([cache.synced, cache.size], [true, 3]);
  mock.put("a", { status: { phase: "Running" } });
  mock.delete("b");
  await sees("added a", "added b", "added c", "updated a", "deleted b");
  assert.equal(cache.get({ namespace: "shop", name: "a" }).status.phase, "Running");
});

test("half a list is not a sync", async (t) => {
  const { mock, cache, sees } = await setUp(t, ["a", "b", "c"]);
  mock.intercept = (url, response) => url.searchParams.has("continue") && response.writeHead(410).end("{}");
  const synced = cache.start();
  await eventually(() => assert.ok(mock.lists.length > 4));
  assert.deepEqual([cache.synced, cache.size], [false, 0]);
  mock.intercept = undefined;
  await synced;
  await sees("added a", "added b", "added c");
});

test("selectors go with every request, and objects are trimmed", async (t) => {
  const selection = { namespace: "shop", labelSelector: "a in (b&c)", fieldSelector: "spec.nodeName=n1" };
  const { mock, cache, watching, sees } = await setUp(t, [], {
    ...selection,
    trim: ({ metadata }) => ({ metadata }),
  });
  mock.put("listed", { spec: {} });
  await watching();
  mock.put("watched", { spec: {} });
  await sees("added watched");
  for (const pod of cache.values())
    assert.deepEqual([pod.spec, pod.metadata.managedFields], [undefined, undefined]);
  for (const { pathname, searchParams } of mock.requests) {
    assert.deepEqual(
      [pathname, searchParams.get("labelSelector"), searchParams.get("fieldSelector")],
      ["/api/v1/namespaces/shop/pods", selection.labelSelector, selection.fieldSelector],
    );
  }
});

for (const [fault, inflict] of Object.entries({
  ends: (watch) => watch.end(),
  "is reset": (watch) => watch.socket.resetAndDestroy(),
  "is cut within an event": (watch) => watch.write('{"type":"ADD', () => watch.destroy()),
  "reports a 500": (watch) => watch.end('{"type":"ERROR","object":{"code":500}}\n'),
})) {
  test(`a watch that ${fault} resumes where it was, with no new list`, async (t) => {
    const { mock, watching, sees } = await setUp(t, ["a"]);
    await watching();
    const [watch] = mock.watches;
    mock.watches.clear();
    inflict(watch);
    mock.put("b");
    await sees("added b");
    assert.equal(mock.lists.length, 1);
  });
}

test("a watch that goes silent is replaced", async (t) => {
  const { mock, watching, sees, logged } = await setUp(t, ["a"], { watchSeconds: 1, timeoutMs: 200 });
  await watching();
  mock.watches.clear();
  mock.put("b");
  await sees("added b");
  assert.match(logged[0].failure, /timed out/);
});

test("an event split within a character arrives whole", async (t) => {
  const { mock, watching, sees } = await setUp(t, []);
  await watching();
  const [watch] = mock.watches;
  const bytes = Buffer.from('{"type":"ADDED","object":{"metadata":{"name":"a","uid":"é"}}}\n');
  const middle = bytes.indexOf("é") + 1;
  watch.write(bytes.subarray(0, middle), () => setTimeout(() => watch.write(bytes.subarray(middle)), 10));
  await sees("added é");
});

test("after a 410 it lists again, and reports only what changed, deletions first", async (t) => {
  const { mock, watching, sees } = await setUp(t, ["same", "edited", "gone", "replaced"]);
  await watching();
  await mock.close();
  mock.put("edited");
  mock.delete("gone");
  mock.put("replaced", { uid: "successor" });
  mock.put("new");
  mock.compact();
  await mock.listen();
  await sees("deleted gone", "deleted replaced", "updated edited", "added successor", "added new");
});

test("a bookmark spares it a list after a compaction", async (t) => {
  const { mock, watching, sees } = await setUp(t, ["a"]);
  await watching();
  mock.bookmark();
  mock.compact();
  for (const watch of mock.watches) watch.end();
  mock.watches.clear();
  mock.put("b");
  await sees("added b");
  assert.equal(mock.lists.length, 1);
});

test("through a long outage it keeps what it has, logs once, and then catches up", async (t) => {
  const { mock, cache, watching, sees, logged } = await setUp(t, ["a"]);
  await watching();
  mock.intercept = (_, response) => response.writeHead(503).end("no healthy upstream\n");
  for (const watch of mock.watches) watch.end();
  await eventually(() => assert.ok(mock.requests.length > 20));
  assert.deepEqual(
    [cache.synced, cache.size, cache.failure, logged.length],
    [true, 1, "no healthy upstream", 1],
  );
  mock.delete("a");
  mock.intercept = undefined;
  await sees("deleted a");
  assert.equal(cache.failure, undefined);
});

test("it recovers when a rotated token arrives", async (t) => {
  const { mock, cache, watching, sees } = await setUp(t, []);
  await watching();
  mock.tokens.accepted = "second";
  for (const watch of mock.watches) watch.end();
  await eventually(() => assert.equal(cache.failure, "Unauthorized"));
  mock.put("a");
  mock.tokens.sent = "second";
  await sees("added a");
});

test("a handler that throws or rejects is logged, and stops nothing", async (t) => {
  const { mock, cache, watching, sees, logged } = await setUp(t, []);
  cache.onChange(() => assert.fail("thrown"));
  cache.onChange(async () => assert.fail("rejected"));
  await watching();
  mock.put("a");
  mock.put("b");
  await sees("added a", "added b");
  assert.deepEqual(logged.map(({ err, object }) => `${object} ${err.message}`).sort(), [
    "shop/a rejected",
    "shop/a thrown",
    "shop/b rejected",
    "shop/b thrown",
  ]);
});
