import assert from "node:assert/strict";
import { test } from "node:test";
import { planPeerings } from "../../../../../link/bgp/peering.ts";
import { asMember, Link } from "../simulation/link.ts";
import { between, carrierIn, networkOf, on, separate, twoPods, udp } from "./support.ts";

const VOICE = { protocol: [17, 17], destinationPort: [5004, 5010] };

function twoLinks(selectors, seed = 1) {
  const prefer = (preference) => ({ preferences: [{ dscp: 0, preference }] });
  const prepare = ({ net, nodes }) => {
    separate(net);
    for (const it of nodes)
      it.setUnderlays([
        { ...on(0, it), ...prefer(3) },
        { ...on(1, it), ...prefer(1) },
      ]);
  };
  return twoPods({ omni: { selectors }, seed, prepare });
}

/** The underlays that one datagram to this port takes. */
function networksOf({ net, a, b }, port) {
  const { datagrams, stop } = net.capture((it) => between(a, b)(it) && carrierIn(it).index !== undefined);
  b.client.delivered = [];
  a.client.send(udp(a[6], b[6], 40_000, port, "hello"));
  net.run(5);
  stop();
  assert.equal(b.client.delivered.length, 1);
  return datagrams
    .map(({ to }) => networkOf(to))
    .sort()
    .join();
}

test("a selector takes its ports to another underlay while that works, and can be changed", () => {
  const pods = twoLinks([{ ...VOICE, linkIds: [1] }]);
  const { link, net, b } = pods;
  assert.deepEqual(
    [5003, 5004, 5010, 5011].map((port) => networksOf(pods, port)),
    ["0", "1", "1", "0"],
  );
  const heal = net.intercept(({ to }) => networkOf(to) === 1);
  net.run(1_500);
  assert.equal(networksOf(pods, 5004), "0");
  heal();
  net.run(5_000);
  assert.equal(networksOf(pods, 5004), "1");

  // It is the receiver's selectors that count.
  link.configure({ omni: { ...link.settings.omni, selectors: [] } }, [b.client]);
  net.run(5);
  assert.equal(networksOf(pods, 5004), "0");
});

for (const seed of [1, 2, 3]) {
  test(`over two links that each lose 10%, copied traffic loses at most 2% and arrives once (seed ${seed})`, () => {
    const pods = twoLinks([{ ...VOICE, linkIds: [0, 1] }], seed);
    const { net, a, b } = pods;
    assert.deepEqual([networksOf(pods, 5004), networksOf(pods, 80)], ["0,1", "0"]);
    net.loss = 0.1;
    b.client.delivered = [];
    for (let i = 0; i < 3_000; i++) {
      a.client.send(udp(a[6], b[6], 40_000, 5004, `${i}`));
      net.run(5);
    }
    const arrived = b.client.delivered.map((packet) => packet.toString("latin1"));
    assert.ok(arrived.length >= 2_940, `${arrived.length} arrived`);
    assert.equal(new Set(arrived).size, arrived.length);
  });
}

test("underlays that cannot reach each other are joined by a Relay that is on both", () => {
  const prepare = ({ net, clients, servers, relays, nodes }) => {
    separate(net);
    for (const group of [clients, servers])
      for (const [id, it] of group.entries()) it.setUnderlays([on(id, it)]);
    relays[0].setUnderlays([on(0, relays[0]), on(1, relays[0])]);
    for (const it of nodes) it.listsUnderlays = true;
  };
  const link = new Link({ omni: {}, mtu: 9180, relays: 1, prepare });
  link.net.run(3_000);
  const [a, b] = link.addPods();
  for (const [from, to] of [
    [a, b],
    [b, a],
  ])
    assert.deepEqual(link.flow(from, to, { size: 9180, gapMs: 300 }), { lost: 0, relayed: 10, direct: 0 });
  assert.equal(link.relays[0].carried.forwarded, 20);

  const sessions = planPeerings("relay", asMember(link.relays[0]), link.servers.map(asMember));
  assert.deepEqual(
    [...sessions.values()].map(({ local }) => networkOf({ address: local })),
    [0, 1],
  );
});
