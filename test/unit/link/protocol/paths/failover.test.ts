import assert from "node:assert/strict";
import { test } from "node:test";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { Link } from "../simulation/link.ts";
import { messageIn } from "../simulation/underlay.ts";

const RELAYED = { routeOptimization: "none" };
const DISTANT = { ...RELAYED, clients: 5, serversPerClient: 1 };
const relayOf = (link, { table }) => link.relays.find((relay) => relay.nodeId === table.defaultNeighbor.id);

function assertWithin(limitMs, outageMs) {
  assert.ok(outageMs > 0 && outageMs <= limitMs, `packets were lost for ${outageMs} ms`);
}

test("relayed traffic resumes within two seconds of its Server's death, and a third Server is bound", () => {
  const link = new Link({ ...RELAYED, servers: 3 });
  const [a, b] = link.addPods();
  assertWithin(
    2_000,
    link.outage(a, b, () => a.client.server.kill()),
  );
  link.net.run(10_000);
  for (const pod of [a, b]) assert.equal(link.serversOf(pod).length, 2);
});

for (const [victim, pick] of Object.entries({
  "the sender's only Server": (_, a) => a.client.server,
  "the receiver's only Server": (_, __, b) => b.client.server,
  "the Relay": (link, a) => relayOf(link, a.client.server),
})) {
  test(`relayed traffic resumes within two seconds of the death of ${victim}`, () => {
    const link = new Link(DISTANT);
    const [a, b] = link.distantPods();
    const node = pick(link, a, b);
    assertWithin(
      2_000,
      link.outage(a, b, () => node.kill()),
    );
    assert.equal(
      link.outage(a, b, () => node.start()),
      0,
    );
  });

  test(`relayed traffic resumes after one probe when ${victim} restarts with nothing`, () => {
    const link = new Link(DISTANT);
    const [a, b] = link.distantPods();
    assertWithin(
      650,
      link.outage(a, b, () => pick(link, a, b).restart()),
    );
  });
}

test("a Client goes back to the Server it prefers, without loss though that Server's BGP is slow to start", () => {
  const link = new Link({ ...DISTANT, clients: 9, servers: 3 });
  const b = link.addPod(link.clients[0]);
  const preferred = b.client.server;
  preferred.kill();
  link.net.run(3_000);
  const a = link.addPod(link.clients.find(({ server }) => server !== b.client.server));
  preferred.sessionsUpAt = link.net.now + 3_000;
  preferred.start();
  assert.equal(link.flow(a, b, { count: 240, gapMs: 50 }).lost, 0);
  assert.deepEqual(link.serversOf(b), [preferred]);
});

test("a Server or Relay that restarts with its table loses nothing", () => {
  const link = new Link(RELAYED);
  const [a, b] = link.addPods();
  link.database.available = false;
  const restart = (node) => () => node.restart({ keepTable: true });
  assert.equal(link.outage(a, b, restart(a.client.server)), 0);

  const distant = new Link(DISTANT);
  const [c, d] = distant.distantPods();
  assert.equal(distant.outage(c, d, restart(relayOf(distant, c.client.server))), 0);
});

for (const serversPerClient of [1, 2]) {
  test(`a Server that cannot reach a node stops taking its traffic (${serversPerClient} for each Client)`, () => {
    const link = new Link({ ...DISTANT, serversPerClient });
    const a = link.addPod(link.clients[0]);
    const b = link.addPod(link.clients.slice(1).find(({ server }) => server === a.client.server));
    const block = () => link.net.block(a.client.server, b.client);
    const restore = () => link.net.filters.clear();
    assertWithin(2_600, link.outage(a, b, block));
    assert.equal(link.outage(a, b, restore), 0);
    assert.ok(link.serversOf(b).includes(a.client.server));
  });
}

test("a direct flow outlives every Server, every Relay and the database", () => {
  const link = new Link({ probeIntervalMs: 2_000 });
  const [a, b] = link.addPods();
  link.flow(a, b);
  const infraNodes = [...link.servers, ...link.relays];
  for (const infraNode of infraNodes) infraNode.kill();
  link.database.available = false;
  assert.deepEqual(link.flow(a, b, { count: 40, gapMs: 10_000 }), { lost: 0, relayed: 0, direct: 40 });

  link.database.available = true;
  for (const infraNode of infraNodes) infraNode.start();
  link.net.run(3_000);
  assert.deepEqual(link.flow(b, a), { lost: 0, relayed: 1, direct: 9 });
});

test("either Client can restart with its table, and a direct flow loses nothing", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  link.flow(a, b);
  for (const { client } of [a, b]) {
    const meanwhile = () => client.restart({ keepTable: true });
    assert.deepEqual(link.flow(a, b, { count: 300, meanwhile }), { lost: 0, relayed: 0, direct: 300 });
  }
});

test("a Client that restarts drops the routes of pods that went while it was down", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  link.flow(a, b);
  a.client.held.clear();
  a.client.restart({ keepTable: true });
  assert.equal(a.client.table.match(a[6]).route.kind, "service");
  assert.equal(a.client.table.grantCount, 0);
});

test("a receiver that restarts with nothing is reached again within two seconds, and later directly", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  link.flow(a, b);
  assertWithin(
    2_000,
    link.outage(a, b, () => b.client.restart()),
  );
  assert.equal(link.flow(a, b, { count: 35, gapMs: 1_000 }).lost, 0);
  assert.deepEqual(link.flow(a, b), { lost: 0, relayed: 0, direct: 10 });
});

test("a Client whose address changes is bound at the new one", () => {
  const link = new Link();
  const [a, b] = link.addPods();
  link.flow(a, b);
  a.client.setUnderlays([{ id: 0, addresses: [parseAddress("192.0.2.99")] }]);
  link.net.run(1_000);
  assert.equal(link.serversOf(a).length, 2);
  assert.deepEqual(link.flow(a, b), { lost: 0, relayed: 1, direct: 9 });
});

test("a Server that is taken off the link is no longer used or trusted", () => {
  const link = new Link({ ...RELAYED, servers: 3 });
  const [a, b] = link.addPods();
  const { server } = a.client;
  link.configure({ servers: link.settings.servers.filter(({ id }) => id !== server.id) });
  link.net.run(100);
  assert.equal(link.flow(a, b).lost, 0);
  assert.equal(a.client.pathTo(server), undefined);
});

test("a restarted Server stops routing a prefix that is released before it is bound again", () => {
  const link = new Link(RELAYED);
  const [a] = link.addPods();
  for (const server of link.servers) server.restart({ keepTable: true });
  assert.equal(link.serversOf(a).length, 2);
  link.database.delete(a.holder.id);
  assert.deepEqual(link.serversOf(a), []);
});

test("a handover that arrives after its Client has come back changes nothing", () => {
  const link = new Link();
  const [pod] = link.addPods();
  const [left, other] = link.servers;
  const passedOn = link.net.capture(({ from, to }) => other.isAt(from) && left.isAt(to), { lose: true });
  const heal = link.net.block(pod.client, left);
  link.net.run(3_000);
  heal();
  link.net.run(3_000);
  passedOn.stop();
  assert.ok(passedOn.datagrams.length > 0);
  for (const datagram of passedOn.datagrams) link.net.deliver(datagram);
  link.net.run(100);
  assert.deepEqual(link.serversOf(pod), link.servers);
});

test("two ends whose answers come too late do not multiply each other's probes", () => {
  const link = new Link({ clients: 1, servers: 1, relays: 1 });
  link.net.intercept((datagram) => messageIn(datagram)?.kind === "advertisement");
  link.net.run(3_000);
  const [server, relay] = [...link.servers, ...link.relays];
  const { datagrams } = link.net.capture(({ from, to }) => server.isAt(from) && relay.isAt(to));
  link.net.run(5_000);
  // In each of four rounds at most, each size once in turn and once out of turn.
  const sizes = Link.omni ? 3 : 2;
  assert.ok(datagrams.length >= 3 * sizes && datagrams.length <= 8 * sizes, `${datagrams.length} probes`);
});

test("a restarted Client's packets are taken at its old address, though its other one answers first", () => {
  const prepare = ({ nodes }) => {
    for (const it of nodes)
      it.setUnderlays([{ id: 0, addresses: [it.endpoint.address, parseAddress(`2001:db8::${it.id}`)] }]);
  };
  const link = new Link({ authentication: "required", prepare });
  const [a, b] = link.addPods();
  link.flow(a, b);
  link.flow(b, a);
  b.client.kill();
  link.flow(a, b, { count: 400 });
  const isFirstPath = ({ from, to }) =>
    [from, to].every(({ address }) => link.clients.some((it) => it.endpoint.address === address));
  const heal = link.net.intercept((datagram) => isFirstPath(datagram) && messageIn(datagram));
  link.net.after(900, heal);
  b.client.start({ keepTable: true });
  assert.deepEqual(link.flow(b, a, { count: 200 }), { lost: 0, direct: 200, relayed: 0 });
});

test("a Client binds its leases at a new Server a few at a time, and all of them in the end", () => {
  const link = new Link({ clients: 1, servers: 3 });
  const [client] = link.clients;
  const pods = Array.from({ length: 30 }, () => link.addPod(client));
  link.net.run(1_000);
  const [lost, kept] = link.serversOf(pods[0]);
  const spare = link.servers.find((server) => server !== lost && server !== kept);
  const asked = new Set();
  link.net.intercept((datagram) => {
    const message = spare.isAt(datagram.to) && messageIn(datagram);
    if (message?.type === "rebind") asked.add(message.clientId.toString("hex"));
  });
  const backlog = [];
  spare.apply = (effect) => backlog.push(effect);
  lost.kill();
  link.net.run(30_000);
  assert.equal(asked.size, 4, "a Server that does not answer is asked for no more");
  delete spare.apply;
  spare.hasDatabase = false;
  for (const effect of backlog) spare.apply(effect);
  link.net.run(10_000);
  assert.equal(asked.size, pods.length, "those that get no verdict do not hold up the rest");
  spare.hasDatabase = true;
  link.net.run(5_000);
  for (const pod of pods) assert.deepEqual(new Set(link.serversOf(pod)), new Set([kept, spare]));
});
