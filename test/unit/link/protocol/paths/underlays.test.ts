import assert from "node:assert/strict";
import { test } from "node:test";
import { familyOf, parseAddress } from "../../../../../link/wire/ip/address.ts";
import { Link } from "../simulation/link.ts";

const EF = 46;
const [LOW, HIGH] = [1, 3];

const preferring = (usual, expedited) => [
  { dscp: 0, preference: usual },
  { dscp: EF, preference: expedited },
];
const wired = ({ id }) => ({
  id: 0,
  addresses: [parseAddress(`192.0.2.${id}`)],
  preferences: preferring(HIGH, LOW),
});
const radio = ({ id }) => ({
  id: 1,
  addresses: [parseAddress(`198.51.100.${id}`)],
  preferences: preferring(LOW, HIGH),
});
const networkOf = ({ address }) =>
  address >> 8n === wired({ id: 0 }).addresses[0] >> 8n ? "wired" : "radio";

/** Two pods with a direct path, on two networks that nothing joins. */
function twoPods(underlays) {
  const link = new Link({
    authentication: "required",
    prepare({ net, nodes }) {
      net.intercept(({ from, to }) => networkOf(from) !== networkOf(to));
      for (const node of nodes) node.setUnderlays(underlays.map((of) => of(node)));
    },
  });
  const [a, b] = link.addPods();
  link.flow(a, b, { count: 100 });
  return { link, a, b };
}

/** The networks that a flow's packets take, all of them directly and with no loss. */
function networksOf(link, from, to, dscp) {
  const { datagrams, stop } = link.net.capture(({ size }) => size === 1028);
  assert.deepEqual(link.flow(from, to, { dscp, size: 1000 }), { lost: 0, relayed: 0, direct: 10 });
  stop();
  return [...new Set(datagrams.map(({ to }) => networkOf(to)))].join();
}

for (const lagMs of [0, 300, 5_000]) {
  test(`an underlay that the nodes add ${lagMs} ms apart joins a running flow, with no loss`, () => {
    const { link, a, b } = twoPods([wired]);
    const order = [a.client, b.client, ...link.servers, ...link.relays];
    for (const [index, node] of order.entries())
      link.net.after(index * lagMs, () => node.setUnderlays([wired(node), radio(node)]));
    assert.equal(link.flow(a, b, { count: 400, gapMs: 100, dscp: EF }).lost, 0);
    assert.deepEqual([networksOf(link, a, b, EF), networksOf(link, a, b, 0)], ["radio", "wired"]);
  });
}

test("a link that loses its carrier is left at once by both ends", () => {
  const { link, a, b } = twoPods([wired, radio]);
  const unplug = () => b.client.setUnderlays([{ ...wired(b.client), up: false }, radio(b.client)]);
  assert.ok(link.outage(a, b, unplug) <= 10);
  assert.equal(networksOf(link, a, b, 0), "radio");
});

test("a link that goes silent is left within a second, and taken back only when it has proven stable", () => {
  const { link, a, b } = twoPods([wired, radio]);
  let heal;
  const silence = () => {
    heal = link.net.intercept(({ to }) => networkOf(to) === "wired");
  };
  assert.ok(link.outage(a, b, silence) <= 1_000);
  heal();
  link.net.run(2_000);
  assert.equal(networksOf(link, a, b, 0), "radio");
  link.net.run(3_000);
  assert.equal(networksOf(link, a, b, 0), "wired");
});

function prefer(nodes, families) {
  for (const node of nodes) {
    const own = { 4: wired(node).addresses[0], 6: parseAddress(`2001:db8::${node.id}`) };
    node.setUnderlays([{ id: 0, addresses: families.map((family) => own[family]) }]);
  }
}

test("neighbors follow a change of family though the pods that first brought them together have gone", () => {
  const link = new Link({ authentication: "required", prepare: (it) => prefer(it.nodes, [4, 6]) });
  const gone = link.addPods();
  link.flow(gone[0], gone[1]);
  link.flow(gone[1], gone[0]);
  const [a, b] = link.addPods();
  for (const { client, holder } of gone) client.release(holder);
  link.net.run(2_000);
  link.flow(a, b);
  link.flow(b, a);
  prefer(link.nodes, [6, 4]);
  assert.equal(link.flow(a, b, { count: 50, gapMs: 100 }).lost, 0);
  assert.equal(familyOf(a.client.pathTo(b.client).peer.address), 6);
});

test("dual-stack nodes use the family that they prefer, and follow when that changes", () => {
  const link = new Link({ authentication: "required", prepare: (it) => prefer(it.nodes, [4, 6]) });
  const [a, b] = link.addPods();
  for (const families of [
    [4, 6],
    [6, 4],
    [4, 6],
  ]) {
    prefer(link.nodes, families);
    assert.equal(link.flow(a, b, { count: 50, gapMs: 100 }).lost, 0);
    assert.equal(familyOf(a.client.pathTo(b.client).peer.address), families[0]);
    assert.equal(familyOf(a.client.pathTo(a.client.server).peer.address), families[0]);
  }
});

test("a node's new address is found within 100 ms, though its first word from there is lost", () => {
  const { link, a, b } = twoPods([wired]);
  const renumber = () => {
    link.net.after(
      5,
      link.net.intercept(({ from }) => b.client.isAt(from)),
    );
    b.client.setUnderlays([wired({ id: 253 })]);
  };
  assert.ok(link.outage(a, b, renumber) <= 100);
});
