import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as settle } from "node:timers/promises";
import fc from "fast-check";
import { IDLE_MS, MAX_PEERS, Peers } from "../../../../../link/underlay/wireguard/peers.ts";

const [SERVER, CLIENT, OTHER] = [1n, 2n, 3n];
const at = (address) => ({ address: BigInt(address), port: 8065 });

/** Peers on a device that does as `wg` would. Only SERVER is in the settings. */
function rig() {
  const seen = {
    device: new Map(),
    calls: [],
    moves: [],
    asks: 0,
    asksBack: 0,
    sent: 0,
    dropped: 0,
    received: 0,
  };
  const peers = new Peers({
    async change({ kind, key, address, endpoint }) {
      if (kind === "remove") seen.device.delete(key);
      else seen.device.set(key, address);
      if (kind === "call") seen.calls.push(endpoint);
      else if (endpoint) seen.moves.push(endpoint);
      return true;
    },
    ask: (address) => address === SERVER && ++seen.asks > 0,
    askBack: () => seen.asksBack++,
    received: async () => seen.received,
    random: () => 0,
  });
  const send = (now, address) =>
    peers.send(now, address, { send: () => seen.sent++, drop: () => seen.dropped++ });
  return { peers, seen, send };
}

test("the first datagrams wait for the key exchange, and only the latest few", async () => {
  const { peers, seen, send } = rig();
  for (let i = 0; i < 10; i++) send(i, SERVER);
  assert.deepEqual([seen.asks, seen.sent, seen.dropped], [1, 0, 2]);
  peers.answered(10, SERVER, "k", at(9), true);
  await settle();
  assert.deepEqual([seen.calls, seen.sent], [[at(9)], 8]);
});

test("a peer is set up afresh only when probes fail and nothing is heard, and then ever less often", async () => {
  const { peers, seen, send } = rig();
  send(0, SERVER);
  peers.answered(0, SERVER, "k", at(9), true);
  peers.heard(0, SERVER);
  peers.setPathState(SERVER, true);
  for (let now = 0; now < 5_000; now += 100) send(now, SERVER);
  peers.setPathState(SERVER, false);
  for (let now = 5_000; now < 10_000; now += 100) {
    peers.heard(now, SERVER);
    send(now, SERVER);
  }
  assert.equal(seen.asks, 1);

  for (let now = 10_000; now < 20_000; now += 100) {
    send(now, SERVER);
    await settle();
  }
  assert.equal(seen.asks, 1 + 6);
});

/** Probes that get no answer, ten a second, while the device receives a packet from the peer every `gapMs`. */
async function probeInVain({ peers, seen, send }, address, from, until, gapMs = Infinity) {
  peers.setPathState(address, false);
  for (let now = from; now < until; now += 100) {
    if (now > from && now % gapMs === 0) seen.received += 128;
    send(now, address);
    await settle();
  }
}

async function withSession(address) {
  const it = rig();
  if (address === SERVER) it.peers.answered(0, SERVER, "k", at(9), true);
  else it.peers.introduced(0, address, "k", [at(7)]);
  await settle();
  it.seen.received = 1_000;
  it.peers.heard(0, address);
  return it;
}

test("a session that still receives is kept while the peer's process is away, and set up afresh once it stops", async () => {
  const it = await withSession(CLIENT);
  await probeInVain(it, CLIENT, 1_000, 5_000, 100);
  await probeInVain(it, CLIENT, 5_000, 600_100, 10_000);
  assert.equal(it.seen.calls.length, 1, "keepalives are enough");
  await probeInVain(it, CLIENT, 600_100, 622_000);
  assert.ok(it.seen.calls.length > 1);
});

test("a peer that returns with a new key is called at once, though its old session seemed to work", async () => {
  const it = await withSession(CLIENT);
  await probeInVain(it, CLIENT, 1_000, 5_000, 100);
  it.peers.introduced(5_000, CLIENT, "restarted", [at(7)]);
  assert.equal(it.seen.calls.length, 2);
});

test("a Server is not asked for its key while its packets arrive, and is within a second of the last", async () => {
  const it = await withSession(SERVER);
  await probeInVain(it, SERVER, 1_000, 30_000, 100);
  assert.equal(it.seen.asks, 0);
  await probeInVain(it, SERVER, 30_000, 30_900);
  assert.ok(it.seen.asks > 0);
});

test("what a session received before it fell silent does not keep it", async () => {
  const it = await withSession(CLIENT);
  await probeInVain(it, CLIENT, 1_000, 1_900);
  assert.equal(it.seen.calls.length, 2);
});

/** Probes that are answered, twice a second. */
function probe({ peers, send }, from, until) {
  peers.setPathState(SERVER, true);
  for (let now = from; now < until; now += 500) {
    send(now, SERVER);
    peers.heard(now, SERVER);
  }
}

test("a node that answered at a later endpoint is asked at its first until that answers, and its session then moves there unbroken", async () => {
  const it = rig();
  it.peers.answered(0, SERVER, "k", at(6), false);
  await settle();
  probe(it, 0, 25_000);
  assert.deepEqual([it.seen.asksBack, it.seen.calls], [3, [at(6)]]);
  it.peers.answered(25_000, SERVER, "k", at(4), true);
  probe(it, 25_000, 100_000);
  assert.deepEqual([it.seen.asksBack, it.seen.calls, it.seen.moves], [3, [at(6)], [at(4)]]);
});

test("a session that roams back is moved again, three times at most", async () => {
  const it = rig();
  it.peers.answered(0, SERVER, "k", at(6), false);
  await settle();
  for (let now = 0, answers = 0; now < 200_000; now += 5_000) {
    probe(it, now, now + 5_000);
    for (; answers < it.seen.asksBack; answers++) it.peers.answered(now + 4_999, SERVER, "k", at(4), true);
    it.peers.observe([{ key: "k", address: SERVER, endpoint: at(6) }]);
  }
  assert.deepEqual([it.seen.calls, it.seen.moves], [[at(6)], [at(4), at(4), at(4)]]);
});

test("a late answer to an offer does not end a session that has come up meanwhile", async () => {
  const it = rig();
  it.peers.answered(0, SERVER, "k", at(4), true);
  await settle();
  probe(it, 0, 1_000);
  it.peers.answered(1_000, SERVER, "k", at(6), false);
  assert.deepEqual([it.seen.calls, it.seen.moves], [[at(4)], []]);
});

test("a peer whose probes we answer keeps its session, whenever our own first probe leaves", async () => {
  for (let firstProbeAt = 1_000; firstProbeAt < 1_500; firstProbeAt += 10) {
    const { peers, seen, send } = rig();
    peers.introduced(0, CLIENT, "k", [at(7)]);
    for (const now of [0, 500, 1_000]) {
      peers.heard(now, CLIENT);
      send(now, CLIENT);
    }
    send(firstProbeAt, CLIENT);
    await settle();
    assert.deepEqual(seen.calls, [at(7)], `at ${firstProbeAt} ms`);
  }
});

test("a first endpoint that answers offers but carries no session is left alone, until the node restarts", () => {
  const it = rig();
  it.peers.answered(0, SERVER, "k", at(4), true);
  it.peers.answered(500, SERVER, "k", at(6), false);
  probe(it, 500, 100_000);
  assert.equal(it.seen.asksBack, 0);

  it.peers.answered(100_000, SERVER, "k", at(4), true);
  it.peers.answered(100_500, SERVER, "restarted", at(6), false);
  probe(it, 100_500, 105_000);
  assert.equal(it.seen.asksBack, 1);
});

test("an introduced peer is called at each of its endpoints in turn, and left alone once it is heard", async () => {
  const { peers, seen, send } = rig();
  peers.introduced(0, CLIENT, "k", [at(7), at(8)]);
  for (let now = 0; now <= 1_500; now += 500) {
    await settle();
    send(now, CLIENT);
  }
  await settle();
  assert.deepEqual(seen.calls, [at(7), at(8), at(7)]);
  peers.heard(1_600, CLIENT);
  peers.introduced(9_000, CLIENT, "k", [at(6)]);
  assert.equal(seen.calls.length, 3);

  peers.introduced(9_001, CLIENT, "restarted", [at(6)]);
  assert.deepEqual([seen.calls.at(-1), [...seen.device.keys()]], [at(6), ["restarted"]]);
});

test("a Server on this node is offered our key again and again, and called only when its own is new", async () => {
  const { peers, seen } = rig();
  for (let now = 0; now <= 10_000; now += 500) {
    const asks = seen.asks;
    peers.greet(now, SERVER);
    if (seen.asks > asks) peers.answered(now, SERVER, now < 5_000 ? "k" : "restarted", at(9), true);
    await settle();
  }
  assert.deepEqual([seen.asks, seen.calls.length, [...seen.device.keys()]], [5, 2, ["restarted"]]);
});

test("a node cannot take another's key", async () => {
  const { peers, seen } = rig();
  assert.equal(await peers.offered(0, CLIENT, "k", []), true);
  assert.equal(await peers.offered(0, OTHER, "k", []), false);
  assert.equal(peers.introduced(0, OTHER, "k", [at(7)]), false);
  assert.deepEqual([...seen.device], [["k", CLIENT]]);
});

test("a new device calls each peer where it was last heard, and a kept one calls nobody", async () => {
  const { peers, seen } = rig();
  await peers.offered(0, CLIENT, "k", [at(7)]);
  peers.observe([{ key: "k", address: CLIENT, endpoint: at(8) }]);
  assert.deepEqual(peers.describe(CLIENT), { key: "k", endpoints: [at(8), at(7)] });
  peers.restart(1, []);
  assert.deepEqual(seen.calls, [at(8)]);

  const next = rig();
  next.peers.restart(2, [{ key: "k", address: CLIENT, endpoint: at(8) }]);
  next.send(2, CLIENT);
  assert.deepEqual([next.seen.calls, next.seen.sent], [[], 1]);
});

test("a kept peer is taken over, though the role has sent to it before the device was read", () => {
  const { peers, seen, send } = rig();
  send(0, CLIENT);
  peers.restart(1, [{ key: "k", address: CLIENT, endpoint: at(8) }]);
  peers.introduced(2, CLIENT, "k", [at(8)]);
  assert.deepEqual([seen.calls, seen.sent, peers.size], [[], 1, 1]);
});

test("there are at most MAX_PEERS", async () => {
  const { peers, seen, send } = rig();
  for (let i = 0; i < MAX_PEERS; i++) send(0, BigInt(100 + i));
  send(0, SERVER);
  assert.deepEqual([seen.asks, seen.dropped, await peers.offered(0, CLIENT, "k", [])], [0, 1, false]);
});

test("whatever happens, the device has one key for an address, and in the end only peers with a path", async () => {
  const event = fc.record({
    kind: fc.constantFrom("send", "offered", "answered", "introduced", "heard", "restart", "sweep", "settle"),
    address: fc.constantFrom(SERVER, CLIENT, OTHER),
    key: fc.constantFrom("a", "b", "c", "d"),
    gap: fc.constantFrom(0, 500, IDLE_MS),
  });
  await fc.assert(
    fc.asyncProperty(fc.array(event, { maxLength: 40 }), async (events) => {
      const { peers, seen, send } = rig();
      let now = 0;
      for (const { kind, address, key, gap } of events) {
        now += gap;
        if (kind === "send") send(now, address);
        else if (kind === "answered") peers.answered(now, address, key, at(7), gap > 0);
        else if (kind === "heard") peers.heard(now, address);
        else if (kind === "restart") peers.restart(now, []);
        else if (kind === "sweep") peers.sweep(now, (it) => it === CLIENT);
        else if (kind === "settle") await settle();
        else if (kind === "offered") void peers.offered(now, address, key, [at(7)]);
        else if (address !== SERVER) peers.introduced(now, address, key, [at(7)]);
        assert.equal(new Set(seen.device.values()).size, seen.device.size);
        assert.equal(peers.size, seen.device.size);
      }
      await settle();
      peers.sweep(now + IDLE_MS, (it) => it === CLIENT);
      assert.ok([...seen.device.values()].every((address) => address === CLIENT));
      peers.sweep(now + IDLE_MS, () => false);
      assert.equal(seen.sent + seen.dropped, events.filter(({ kind }) => kind === "send").length);
    }),
    { seed: 1, numRuns: 200 },
  );
});
