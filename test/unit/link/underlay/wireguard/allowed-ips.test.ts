import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as settle } from "node:timers/promises";
import fc from "fast-check";
import { Attributes, listAttributes } from "../../../../../link/datapath/netlink/message.ts";
import { MAX_ALLOWED_IPS } from "../../../../../link/underlay/wireguard/allowed-ips.ts";
import { Peers } from "../../../../../link/underlay/wireguard/peers.ts";
import { setDevice } from "../../../../../link/underlay/wireguard/prefixes.ts";
import { formatPrefix, parsePrefix } from "../../../../../link/wire/ip/address.ts";

const PREFIXES = ["10.0.0.1/32", "10.0.0.2/32", "fd00:1::/64"];
const inner = (n) => ({ address: BigInt(n), port: 8061 });
const outer = [{ address: 9n, port: 8066 }];

/** A device that takes one change at each `step`, and the kernel's copy of its allowed IPs. */
function rig() {
  const [addresses, allowed, copy, queue] = [new Map(), new Map(), new Map(), []];
  const take = ({ kind, key, address, prefix }) => {
    if (kind === "prefix") {
      if (!key) allowed.delete(formatPrefix(prefix));
      else if (addresses.has(key)) allowed.set(formatPrefix(prefix), key);
      return;
    }
    for (const [text, holder] of allowed) if (holder === key) allowed.delete(text);
    if (kind === "remove") addresses.delete(key);
    else addresses.set(key, address);
  };
  const peers = new Peers({
    change: (change) => new Promise((resolve) => queue.push({ change, resolve })),
    ...{ ask: () => false, askBack() {}, received: async () => 0, random: () => 0 },
  });
  const step = async (works = true) => {
    const next = queue.shift();
    if (next && works) take(next.change);
    next?.resolve(works);
    await settle();
  };
  const drain = async () => {
    while (queue.length > 0) await step();
  };
  const report = () =>
    Array.from(addresses, ([key, address]) => {
      return { key, address, prefixes: [...allowed.keys()].filter((text) => allowed.get(text) === key) };
    });
  const set = (text, peer) =>
    peers.allowedIps.set(parsePrefix(text), peer, (state) =>
      state === "none" ? copy.delete(text) : copy.set(text, state),
    );
  return { peers, addresses, allowed, copy, queue, step, drain, report, set };
}

test("whatever happens, the kernel's copy names only the peer that the device has, and ends as wanted", async () => {
  const node = fc.integer({ min: 1, max: 3 });
  const event = fc.oneof(
    fc.tuple(fc.constant("set"), fc.constantFrom(...PREFIXES), fc.option(node)),
    fc.tuple(fc.constantFrom("introduce", "offer"), node, fc.nat(1)),
    { weight: 3, arbitrary: fc.tuple(fc.constant("step"), fc.nat(4)) },
    fc.tuple(fc.constant("observe")),
  );
  const property = fc.asyncProperty(fc.array(event, { maxLength: 40, size: "max" }), async (events) => {
    const { peers, addresses, allowed, copy, step, drain, report, set } = rig();
    const wanted = new Map();
    peers.restart(0, []);
    for (const [kind, x, y] of events) {
      if (kind === "set") set(x, y ? inner(y) : undefined);
      if (kind === "set") wanted.set(x, y);
      if (kind === "introduce") peers.introduced(0, BigInt(x), `${x}-${y}`, outer);
      if (kind === "offer") void peers.offered(0, BigInt(x), `${x}-${y}`, outer);
      if (kind === "step") await step(x > 0);
      if (kind === "observe") peers.observe(report());
      for (const text of PREFIXES) {
        if (copy.get(text) !== "changing")
          assert.equal(copy.get(text)?.address, addresses.get(allowed.get(text)));
      }
    }
    for (const n of [1, 2, 3]) peers.introduced(0, BigInt(n), `${n}-last`, outer);
    await drain();
    peers.observe(report());
    await drain();
    for (const text of PREFIXES)
      assert.deepEqual(copy.get(text), wanted.get(text) ? inner(wanted.get(text)) : undefined);
  });
  await fc.assert(property, { seed: 1, numRuns: 500 });
});

test("a kept device's prefixes are left alone if they are still wanted, and removed if not", async () => {
  const { peers, addresses, allowed, copy, queue, drain, report, set } = rig();
  addresses.set("k", 1n);
  for (const text of PREFIXES.slice(0, 2)) allowed.set(text, "k");
  set(PREFIXES[0], inner(1));
  assert.deepEqual([copy.size, queue.length], [0, 0]);
  peers.restart(0, report());
  assert.deepEqual([...copy], [[PREFIXES[0], inner(1)]]);
  assert.equal(queue.length, 1);
  await drain();
  assert.deepEqual([...allowed.keys()], [PREFIXES[0]]);
});

test("a prefix that someone has taken from the device is given back", async () => {
  const { peers, allowed, drain, report, set } = rig();
  peers.restart(0, []);
  peers.introduced(0, 1n, "k", outer);
  set(PREFIXES[0], inner(1));
  await drain();
  allowed.clear();
  peers.observe(report());
  await drain();
  assert.deepEqual([...allowed], [[PREFIXES[0], "k"]]);
});

test("no prefix may take in the addresses inside WireGuard, and there are at most MAX_ALLOWED_IPS", async () => {
  const { peers, queue, drain, set } = rig();
  peers.restart(0, []);
  peers.introduced(0, 1n, "k", outer);
  await drain();
  for (const text of ["fd00::/8", "fdae:7767:1::/64"]) set(text, inner(1));
  assert.equal(queue.length, 0);
  for (let i = 0; i <= MAX_ALLOWED_IPS; i++)
    peers.allowedIps.set({ address: BigInt(i), length: 128 }, inner(1), () => {});
  assert.equal(queue.length, MAX_ALLOWED_IPS);
});

test("the kernel is asked as linux/wireguard.h says, and a prefix is removed by way of a peer that is then removed", () => {
  const key = Buffer.alloc(32, 7);
  const changes = [
    { prefix: parsePrefix("10.1.2.0/24"), key: key.toString("base64") },
    { prefix: parsePrefix("fd00:1::/64"), key: undefined },
  ];
  const body = Buffer.concat(setDevice("wg-aero8066", changes));
  const device = new Attributes(body, 4);
  assert.deepEqual([body[0], body[1], device.text(2)], [1, 1, "wg-aero8066"]);
  const peers = listAttributes(device.bytes(8), 0).map(([, bytes]) => {
    const peer = new Attributes(bytes, 0);
    return [peer.bytes(1).equals(key), peer.u32(3), peer.bytes(9)?.toString("hex")];
  });
  assert.deepEqual(peers, [
    [true, 4, "1c000080" + "0600010002000000" + "080002000a010200" + "0500030018000000"],
    [false, 0, `28000080060001000a00000014000200fd000001${"00".repeat(12)}0500030040000000`],
    [false, 1, undefined],
  ]);
});
