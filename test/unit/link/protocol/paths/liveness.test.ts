import assert from "node:assert/strict";
import { test } from "node:test";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { Link } from "../simulation/link.ts";
import { messageIn } from "../simulation/underlay.ts";

const SEEDS = [1, 2, 3];
const GAP_MS = 50;
const ETHERNET_BYTES = 14;
const isRadio = ({ address }) => address >> 8n === parseAddress("198.51.100.0") >> 8n;

/** A preferred wired network and a spare radio one, which nothing joins. */
function twoUnderlays({ net, nodes }) {
  net.intercept(({ from, to }) => isRadio(from) !== isRadio(to));
  const underlay = (id, address, preference) => ({
    id,
    addresses: [parseAddress(address)],
    preferences: [{ dscp: 0, preference }],
  });
  for (const node of nodes)
    node.setUnderlays([underlay(0, `192.0.2.${node.id}`, 3), underlay(1, `198.51.100.${node.id}`, 1)]);
}

/** Each flow sends whether or not the others arrive. Gives, for each, for how long it lost its packets. */
function talk(link, flows, durationMs) {
  for (const [, to] of flows) to.client.delivered = [];
  const sent = flows.map(() => []);
  for (let ms = 0; ms < durationMs; ms += GAP_MS) {
    for (const [index, [from, to]] of flows.entries()) {
      const packet = link.packet(from[6], to[6]);
      sent[index].push(packet.toString("latin1"));
      from.client.send(packet);
    }
    link.net.run(GAP_MS);
  }
  link.net.run(5 * (link.net.latencyMs + link.net.jitterMs));
  return flows.map(([, to], index) => {
    const arrived = new Set(to.client.delivered.map((packet) => packet.toString("latin1")));
    return GAP_MS * sent[index].filter((packet) => !arrived.has(packet)).length;
  });
}

/** Two pods under traffic, at a random moment of the probes' cycle, with no events or counts so far. */
function talking(options, isTwoWay = true) {
  const link = new Link({ relays: 1, ...options });
  const [a, b] = link.addPods();
  const flows = [[a, b], ...(isTwoWay ? [[b, a]] : [])];
  talk(link, flows, 2_000 + 20 * link.net.latencyMs + link.net.random() * 1_500);
  for (const node of link.nodes) Object.assign(node, { pathEvents: [], carried: {} });
  return { link, a, b, flows };
}

const calledDead = (link) =>
  link.nodes.flatMap(({ id, pathEvents }) => (pathEvents.some(({ state }) => state === "down") ? id : []));
const dhcpOn = (link) => link.net.capture((datagram) => messageIn(datagram)?.kind === "dhcp").datagrams;
const probesFrom = (link, node, peer) =>
  link.net.capture((it) => node.isAt(it.from) && peer.isAt(it.to) && messageIn(it)?.kind === "solicitation")
    .datagrams;

test("an idle Client's control traffic is under 1 kB a second, and both Servers are probed in one wake-up", () => {
  const link = new Link({ clients: 1, relays: 0, authentication: "required" });
  const [{ client }] = link.addPods();
  link.net.run(5_000);
  const { datagrams } = link.net.capture(({ from, to }) => client.isAt(from) || client.isAt(to));
  const times = new Set();
  link.net.intercept(
    (it) => void (client.isAt(it.from) && messageIn(it)?.kind === "solicitation" && times.add(link.net.now)),
  );
  link.net.run(60_000);
  const rate = datagrams.reduce((sum, { size }) => sum + size + ETHERNET_BYTES, 0) / 60;
  assert.ok(rate <= 1_000, `${rate} bytes a second`);
  assert.ok(times.size <= 42, `${times.size} wake-ups`);
});

test("data that arrives stands in for two probes of three, and data that only leaves for none", () => {
  for (const [isTwoWay, least, most] of [
    [true, 3, 5],
    [false, 11, 13],
  ]) {
    const { link, a, b, flows } = talking({}, isTwoWay);
    const probes = probesFrom(link, a.client, b.client);
    talk(link, flows, 6_000);
    assert.ok(probes.length >= least && probes.length <= most, `${probes.length} probes`);
  }
});

for (const [traffic, isTwoWay] of Object.entries({ "two-way": true, "one-way": false })) {
  for (const [spare, prepare] of Object.entries({
    "a Server": undefined,
    "another underlay": twoUnderlays,
  })) {
    test(`${traffic} traffic moves to ${spare} within a second of a cut, in either direction or both`, () => {
      for (const [seed, directions] of [["out"], ["back"], ["out", "back"]].flatMap((it) =>
        SEEDS.map((seed) => [seed, it]),
      )) {
        const { link, a, b, flows } = talking({ seed, prepare }, isTwoWay);
        const ends = { out: [a.client, b.client], back: [b.client, a.client] };
        for (const [sender, receiver] of directions.map((it) => ends[it]))
          link.net.intercept(({ from, to }) => !isRadio(to) && sender.isAt(from) && receiver.isAt(to));
        const lost = talk(link, flows, 2_000);
        const limits = ["out", "back"].map((it) => (directions.includes(it) ? 1_000 : 0));
        assert.ok(
          lost.every((ms, index) => ms <= limits[index]),
          `seed ${seed}, cut ${directions}: lost ${lost} ms`,
        );
        if (prepare) assert.equal(a.client.carried.relayed, undefined);
      }
    });
  }

  test(`${traffic} relayed traffic leaves a Server that is cut off from one node, in either direction`, () => {
    for (const [seed, node, isOutward] of [
      [1, 0, true],
      [2, 0, false],
      [3, 1, true],
      [4, 1, false],
    ]) {
      const { link, a, flows } = talking({ seed, routeOptimization: "none" }, isTwoWay);
      const ends = [link.clients[node], a.client.server];
      link.net.blackHole(...(isOutward ? ends : ends.toReversed()), 0);
      const lost = talk(link, flows, 3_000);
      assert.ok(Math.max(...lost) <= 2_000, `seed ${seed}: lost ${lost} ms`);
    }
  });

  test(`${traffic} direct traffic stays direct while an agent and both Servers are stopped for 5 s`, () => {
    for (const [seed, side] of SEEDS.entries()) {
      const { link, a, flows } = talking({ seed }, isTwoWay);
      const dhcp = dhcpOn(link);
      for (const node of [link.clients[side % 2], ...link.servers]) node.stall(5_000);
      assert.equal(Math.max(...talk(link, flows, 7_000)), 0);
      assert.deepEqual([a.client.carried.relayed, calledDead(link), dhcp.length], [undefined, [], 0]);
    }
  });

  test(`${traffic} traffic loses nothing, and no path is called dead, while every process stalls at random`, () => {
    for (const seed of SEEDS) {
      const { link, flows } = talking({ seed, prepare: seed % 2 ? undefined : twoUnderlays }, isTwoWay);
      const { net } = link;
      const starve = (node) => {
        const stallMs = 3_000 * net.random() ** 3;
        node.stall(stallMs);
        net.after(stallMs + 1 + 100 * net.random(), () => starve(node));
      };
      for (const node of link.nodes) starve(node);
      assert.equal(Math.max(...talk(link, flows, 20_000)), 0, `seed ${seed}`);
      assert.equal(link.request(link.clients[0], link.newHolder()).kind, "granted");
      assert.deepEqual(calledDead(link), [], `seed ${seed}`);
    }
  });
}

test("a path stays up for as long as data arrives by it, though the neighbor's agent is stopped", () => {
  const { link, a, b, flows } = talking();
  b.client.stall(25_000);
  assert.deepEqual(talk(link, flows, 20_000), [0, 0]);
  assert.deepEqual([a.client.carried.relayed, a.client.pathEvents], [undefined, []]);
});

test("a lost Server is left within 3 s, and the other hears of one lease of each Client", () => {
  for (const seed of SEEDS) {
    const link = new Link({ seed, clients: 3, relays: 1 });
    for (let round = 0; round < 3; round++) link.addPods();
    link.net.run(link.net.random() * 1_500);
    const lost = link.clients[0].server;
    const survivor = link.servers.find((it) => it !== lost);
    const dhcp = dhcpOn(link);
    lost.kill();
    link.net.run(3_000);
    assert.ok(link.clients.every(({ server }) => server === survivor));
    assert.equal(dhcp.length, 0);
    link.net.run(12_000);
    assert.ok(link.clients.every(({ role }) => role.pathsTo(lost.nodeId).state === "down"));
    assert.equal(new Set(dhcp.map((it) => messageIn(it).clientId.toString("hex"))).size, link.clients.length);
  }
});

test("a Server that only its own node hears lets go of every prefix of the others, and gets them back", () => {
  const prepare = ({ clients: [client], servers: [server], relays: [relay] }) => {
    for (const node of [client, relay]) node.setUnderlays(server.underlays);
  };
  const link = new Link({ relays: 1, routeOptimization: "none", prepare });
  const [a, ...far] = [0, 1, 1, 1].map((index) => link.addPod(link.clients[index]));
  const mute = a.client.server;
  const heal = link.net.intercept(({ from, to }) => mute.isAt(from) && to.address !== from.address);
  link.net.run(14_000);
  for (const pod of far) assert.equal(link.flow(a, pod).lost, 0);
  heal();
  link.net.run(3_000);
  for (const pod of [a, ...far]) assert.deepEqual(link.serversOf(pod), link.servers);
});

test("a Server that stalls is passed over and then taken back, with its bindings", () => {
  const { link, a, flows } = talking({ routeOptimization: "none", servers: 3 });
  const [{ server }, dhcp] = [a.client, dhcpOn(link)];
  server.stall(6_000);
  assert.deepEqual(talk(link, flows, 3_000), [0, 0]);
  assert.notEqual(a.client.server, server);
  assert.deepEqual(talk(link, flows, 5_000), [0, 0]);
  assert.deepEqual([a.client.server, calledDead(link), dhcp.length], [server, [], 0]);
});

for (const [name, latencyMs, probesEach, limitMs] of [
  ["0.1 ms", 0.05, 13, 1_000],
  ["600 ms", 300, 13, 6_000],
]) {
  test(`with a round trip of ${name} no probe is repeated early, and a cut is found`, () => {
    const { link, a, b, flows } = talking({ underlay: { latencyMs, jitterMs: latencyMs / 10 } }, false);
    const probes = probesFrom(link, a.client, b.client);
    assert.deepEqual(talk(link, flows, 4_000), [0]);
    assert.ok(probes.length <= probesEach, `${probes.length} probes`);
    assert.deepEqual([a.client.carried.relayed, calledDead(link)], [undefined, []]);
    link.net.block(a.client, b.client);
    const [lost] = talk(link, flows, 8_000);
    assert.ok(lost > 0 && lost <= limitMs, `lost ${lost} ms`);
  });
}

test("with 5% loss and 20 to 100 ms of delay, no path is called dead", () => {
  for (const seed of SEEDS) {
    const { link, flows } = talking({ seed });
    Object.assign(link.net, { loss: 0.05, latencyMs: 10, jitterMs: 40 });
    talk(link, flows, 15_000);
    assert.deepEqual(calledDead(link), [], `seed ${seed}`);
  }
});

test("answers that a Client reads after a long pause of its own do not put off leaving a Server that is lost", () => {
  const link = new Link({ clients: 1, relays: 1 });
  const [{ client }] = link.addPods();
  link.net.run(5_000);
  const lost = client.server;
  // A check of the MTU is a round of two probes, so both answers look slow.
  const probes = probesFrom(link, client, lost);
  client.run((role, now) => role.recheck(now, lost.nodeId));
  link.net.run(1_000, () => probes.length > 0);
  assert.ok(probes.length >= 2);
  client.stall(20_000);
  link.net.run(1_000);
  lost.kill();
  link.net.run(19_000 + 8_000);
  assert.notEqual(client.server.id, lost.id);
});

test("a Server that watches another for its Clients reports the loss of a path that it has reported up", () => {
  const link = new Link({ clients: 1, relays: 1 });
  link.addPods();
  link.net.run(5_000);
  const [watcher, watched] = link.servers;
  const states = () => watcher.pathEvents.filter(({ id }) => id === watched.nodeId).map(({ state }) => state);
  watched.stall(5_000);
  link.net.run(8_000);
  assert.deepEqual([...new Set(states())], ["up"]);
  // WireGuard repairs a session only once the path is no longer said to be up.
  watched.kill();
  link.net.run(15_000);
  assert.equal(states().at(-1), "down");
});
