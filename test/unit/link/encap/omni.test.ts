import assert from "node:assert/strict";
import { test } from "node:test";
import { parseIp } from "../../../../link/wire/ip/ip.ts";
import { buildCarrier } from "../../../../link/wire/omni/oal/carrier.ts";
import { buildOalPacket, parseAtomic } from "../../../../link/wire/omni/oal/oal-packet.ts";
import { between, carrierIn, twoPods } from "../protocol/omni/support.ts";
import { Link } from "../protocol/simulation/link.ts";
import { messageIn } from "../protocol/simulation/underlay.ts";

const ALL_DIRECT = { lost: 0, relayed: 0, direct: 10 };

/** Sends to b's node as a's would, with the vector that the two have. */
function forger({ link, net, a, b }) {
  const vector = a.client.table.neighbor(b.client.nodeId).outbound;
  let serial = 1_000_000;
  const cut = (size, change = {}) => {
    const header = {
      form: "compressed",
      ...vector,
      nextHeader: 41,
      identification: (vector.initial + serial++) >>> 0,
    };
    return buildOalPacket({ ...header, ...change }, link.packet(a[6], b[6], size), 500);
  };
  const send = (payloads, from = a.client.endpoint) => {
    Object.assign(b.client, { drops: {}, delivered: [] });
    for (const payload of payloads) net.deliver({ from, to: b.client.endpoint, payload });
    net.run(2);
    return { delivered: b.client.delivered.length, ...b.client.drops };
  };
  const edit = (payload, change) => buildCarrier({ ...carrierIn({ payload }), ...change });
  return { vector, cut, send, edit };
}

for (const [outer, mtu] of [
  [4, 576],
  [4, 1500],
  [6, 1280],
]) {
  test(`every size up to 9180 crosses an IPv${outer} underlay of ${mtu}, relayed and direct`, () => {
    for (const routeOptimization of ["none", "direct"]) {
      const { link, a, b } = twoPods({
        outer,
        underlay: { mtu },
        routeOptimization,
        authentication: "required",
      });
      for (let size = 9180; size > 60; size -= size > 1600 ? 379 : 13)
        assert.equal(link.flow(a, b, { size, count: 1, family: size % 2 ? 4 : 6 }).lost, 0, `${size} bytes`);
    }
  });
}

test("probes find the larger fragment size, and fall back when it is lost without a word", () => {
  const { link, net, a, b } = twoPods();
  const fragmentsOf = () => {
    const { datagrams, stop } = net.capture((it) => between(a, b)(it) && carrierIn(it).form === "compressed");
    assert.equal(link.flow(a, b, { size: 9180, count: 1 }).lost, 0);
    stop();
    return datagrams.length;
  };
  assert.equal(fragmentsOf(), 7);
  net.blackHole(a.client, b.client, 576);
  net.run(3_000);
  assert.equal(fragmentsOf(), 18);
});

for (const mtu of [576, 1500]) {
  test(`with 5% of fragments lost on a path of ${mtu}, 99% of the largest packets arrive, each once`, () => {
    const { link, net, a, b } = twoPods({ underlay: { mtu } });
    net.loss = 0.05;
    const { lost } = link.flow(a, b, { size: 9180, count: 400 });
    net.run(1_000);
    const arrived = b.client.delivered.map((packet) => packet.toString("latin1"));
    assert.ok(arrived.length >= 396 && lost < 40, `${arrived.length} arrived`);
    assert.equal(new Set(arrived).size, arrived.length);
  });
}

test("only the fragments that a report names are sent again, and not for ever", () => {
  const { link, net, a, b } = twoPods({ underlay: { mtu: 576 } });
  const { datagrams } = net.capture((it) => between(a, b)(it) && [3, 7].includes(carrierIn(it).ordinal), {
    lose: true,
  });
  const others = net.capture((it) => between(a, b)(it) && carrierIn(it).ordinal === 4).datagrams;
  link.flow(a, b, { size: 9180, count: 1 });
  net.run(6_000);
  assert.deepEqual([datagrams.length, others.length, b.client.drops], [2 * 7, 1, { fragment_timeout: 1 }]);
});

test("overlapping, tiny, out-of-window and corrupt fragments are dropped and counted", () => {
  const pods = twoPods();
  const { vector, cut, send, edit } = forger(pods);
  assert.deepEqual(send(cut(1400).reverse()), { delivered: 1 });

  const [first, second] = cut(1400);
  assert.deepEqual(send([first, edit(second, { offset: 400 })]), { delivered: 0, fragment_overlap: 1 });
  assert.deepEqual(send([edit(cut(1400)[0], { data: Buffer.alloc(392) })]), {
    delivered: 0,
    fragment_size: 1,
  });
  const [start, next] = cut(1400);
  assert.deepEqual(send([start, edit(next, { offset: 560 })]), { delivered: 0, fragment_size: 1 });
  assert.deepEqual(send([edit(cut(1400)[1], { ordinal: 22, offset: 8800 })]), { delivered: 0, too_big: 1 });
  assert.deepEqual(send([edit(cut(1400)[1], { ordinal: 23, offset: 9200 })]), { delivered: 0, malformed: 1 });
  for (const change of [
    { identification: (vector.initial - 1) >>> 0 },
    { identification: (vector.initial + vector.window + 1) >>> 0 },
    { index: (vector.index ^ 2) >>> 0 },
    { form: "full", index: undefined, identification: (vector.initial - 1) >>> 0 },
  ])
    assert.deepEqual(send(cut(100, change)), { delivered: 0, out_of_window: 1 });
  assert.deepEqual(send([edit(cut(100)[0], { form: "bulk" })]), { delivered: 0, out_of_window: 1 });
  assert.deepEqual(send(cut(100), { ...pods.a.client.endpoint, port: 9 }), {
    delivered: 0,
    unknown_neighbor: 1,
  });
  const damaged = cut(1400);
  damaged[1][100] ^= 1;
  assert.deepEqual(send(damaged), { delivered: 0, bad_checksum: 1 });
  const twice = cut(1400);
  assert.deepEqual(send([...twice, ...twice]), { delivered: 1, duplicate: 3 });
  assert.deepEqual(pods.link.flow(pods.a, pods.b), ALL_DIRECT);
});

test("strangers' fragments have a memory of their own, and cannot displace a neighbor's", () => {
  const pods = twoPods();
  const { cut, send } = forger(pods);
  const [first, ...rest] = cut(1400);
  send([first]);
  let evicted = 0;
  for (let port = 1; port <= 300; port++)
    evicted +=
      send([cut(1400, { form: "full", index: undefined })[0]], { ...pods.a.client.endpoint, port }).limit ??
      0;
  assert.equal(evicted, 300 - 256);
  assert.deepEqual(send(rest), { delivered: 1 });
});

test("a congested receiver asks for smaller packets, and the pod gets a soft error while they still go", () => {
  const pods = twoPods();
  const { link, net, a, b } = pods;
  const { cut, send } = forger(pods);
  const errors = () =>
    a.client.delivered.splice(0).map((it) =>
      parseIp(it)
        .payload.toString("hex", 0, 8)
        .replace(/(?<=^.{4}).{4}/, " "),
    );
  a.client.delivered = [];
  assert.equal(send(Array.from({ length: 200 }, () => cut(9000)[0])).limit, 200 - 128);
  net.run(5);
  assert.deepEqual(errors(), ["0202 000005dc"]);
  for (const [family, expected] of [
    [6, "0202 000005dc"],
    [4, "0304 000205dc"],
  ]) {
    assert.equal(link.flow(a, b, { family, size: 9000, count: 1 }).lost, 0);
    assert.deepEqual(errors(), [expected]);
  }
  link.flow(a, b, { count: 110, gapMs: 100 });
  link.flow(a, b, { size: 9000, count: 1 });
  assert.deepEqual(errors(), []);
});

test("a neighbor's hard limit gives a hard error", () => {
  const { link, net, a, b } = twoPods();
  link.configure({ mtu: 4000 }, [b.client]);
  net.run(10);
  a.client.delivered = [];
  assert.deepEqual(
    [4000, 4001].map((size) => link.flow(a, b, { size, count: 1 }).lost),
    [0, 1],
  );
  const { payload } = parseIp(a.client.delivered[0]);
  assert.deepEqual([payload[0], payload[1], payload.readUInt32BE(4)], [2, 0, 4000]);
});

test("windows roll over under a running flow, each a whole one away from the last", () => {
  const { link, net, a, b } = twoPods();
  const { datagrams } = net.capture((it) => between(a, b)(it) && messageIn(it)?.options?.adaptation?.offer);
  assert.equal(link.flow(a, b, { count: 700, gapMs: 100 }).lost, 0);
  const starts = datagrams.map((it) => messageIn(it).options.adaptation.offer.initial);
  assert.deepEqual(
    starts,
    datagrams.map((it) => carrierIn(it).identification),
  );
  assert.equal(starts.length, 3);
  for (const [i, start] of starts.slice(1).entries()) assert.ok((start - starts[i]) >>> 0 > 2 ** 24);
  assert.deepEqual(b.client.drops, {});
});

test("either end can restart and keep its vectors; one that has lost them has new ones at once", () => {
  const { link, a, b } = twoPods();
  for (const { client } of [a, b])
    assert.equal(
      link.outage(a, b, () => client.restart({ keepTable: true })),
      0,
    );
  const lose = () => b.client.table.setVectors(a.client.nodeId, { inbound: [] });
  assert.ok(link.outage(a, b, lose) <= 20);
  assert.equal(b.client.table.neighbor(a.client.nodeId).inbound.length, 1);
});

test("bulk mode is used only when both ends have it", () => {
  const { link, net, a, b } = twoPods();
  const isBulk = (bulk, nodes) => {
    link.configure({ omni: { ...link.settings.omni, bulk } }, nodes);
    net.run(1_200);
    return a.client.table.neighbor(b.client.nodeId).outbound.bulk;
  };
  assert.deepEqual(
    [isBulk(true, [a.client]), isBulk(true, [b.client]), isBulk(false, [b.client])],
    [false, true, false],
  );
});

test("small packets share a super-packet, and keep their order around a large one", () => {
  const { link, net, a, b } = twoPods({ omni: { packingDelayMs: 5 } });
  const { datagrams } = net.capture((it) => between(a, b)(it) && carrierIn(it).form === "compressed");
  const packets = [60, 70, 80, 1400, 90, 100].map((size, i) =>
    link.packet(a[i % 2 ? 6 : 4], b[i % 2 ? 6 : 4], size),
  );
  b.client.delivered = [];
  for (const packet of packets) a.client.send(packet);
  net.run(10);
  assert.deepEqual(b.client.delivered, packets);
  assert.deepEqual(
    datagrams.map((it) => carrierIn(it).data.length - 2),
    [210, 1400, 190],
  );
});

test("a Client that is asked for opens its NAT with a bubble, which its receiver discards", () => {
  const link = new Link({ omni: {} });
  const [a, b] = link.addPods();
  const { datagrams } = link.net.capture((it) => between(b, a)(it) && carrierIn(it).nextHeader === 59);
  link.flow(a, b);
  assert.deepEqual(
    datagrams.map((it) => carrierIn(it).data.length),
    [2],
  );
  a.client.drops = {};
  link.net.deliver(datagrams[0]);
  link.net.run(5);
  assert.deepEqual([a.client.drops, a.client.delivered], [{}, []]);
});

test("each Server and Relay takes one from the OAL's hop limit, and drops a packet that has none left", () => {
  const link = new Link({ omni: {}, clients: 4, serversPerClient: 1, routeOptimization: "none" });
  const [a, b] = link.distantPods();
  link.net.run(11_000);
  const { datagrams } = link.net.capture((it) => carrierIn(it).form === "compressed");
  link.flow(a, b, { count: 1 });
  assert.deepEqual(
    datagrams.map((it) => carrierIn(it).hopLimit),
    [63, 62, 61, 60],
  );
  a.client.server.drops = {};
  link.net.deliver({ ...datagrams[0], payload: buildCarrier({ ...carrierIn(datagrams[0]), hopLimit: 1 }) });
  link.net.run(5);
  assert.deepEqual(a.client.server.drops, { loop: 1 });
});

test("a PNG is answered with its Identification", () => {
  const { net, a, b } = twoPods();
  const { datagrams } = net.capture((it) => messageIn(it)?.solicited === false);
  const ends = { source: 0xfe80n << 112n, destination: 0xfe80n << 112n, target: 0xfe80n << 112n };
  const ping = { kind: "advertisement", solicited: false, ...ends, options: { adaptation: { ping: true } } };
  a.client.run((role, now) => role.context.step(now, () => role.context.control.send(b.client.nodeId, ping)));
  net.run(5);
  const [asked, answer] = datagrams;
  assert.equal(
    messageIn(answer).options.adaptation.acknowledged.next,
    parseAtomic(asked.payload).oal.identification,
  );
});
