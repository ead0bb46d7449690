import assert from "node:assert/strict";
import { test } from "node:test";
import { buildDhcp } from "../../../../../link/wire/dhcp/dhcpv6.ts";
import { familyLength, formatPrefix, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { Link, podOf } from "../simulation/link.ts";
import { messageIn } from "../simulation/underlay.ts";

const ofType = (type) => (datagram) => messageIn(datagram)?.type === type;

const delegatedRoutes = (table) => table.routes().filter(({ kind }) => kind === "neighbor").length;

test("a pod gets a prefix of each family, bound at two of three Servers and known to the Relays", () => {
  const link = new Link({ servers: 3 });
  const pod = link.addPod(link.clients[0]);
  assert.deepEqual(
    pod.delegations.map(({ prefix, generation }) => [formatPrefix(prefix), generation]),
    [
      ["10.244.0.0/32", 1],
      ["fd00:aa::/64", 2],
    ],
  );
  assert.equal(link.serversOf(pod).length, 2);
  for (const relay of link.relays) assert.equal(delegatedRoutes(relay.table), 2);
});

test("every address of a shorter prefix reaches its pod", () => {
  const link = new Link();
  const a = link.addPod(link.clients[0]);
  const wants = [
    { family: 6, length: 56 },
    { family: 4, length: 28 },
  ];
  const b = link.addPod(link.clients[1], { wants });
  assert.deepEqual(
    b.delegations.map(({ prefix }) => familyLength(prefix)),
    [28, 56],
  );
  const last = { ...b, 4: b[4] + 14n, 6: b[6] + (255n << 64n) };
  for (const family of [4, 6]) {
    assert.deepEqual(link.flow(a, last, { family }), { lost: 0, relayed: 1, direct: 9 });
    assert.deepEqual(link.flow(a, b, { family }), { lost: 0, relayed: 0, direct: 10 });
  }
});

for (const type of ["request", "rebind", "reply"]) {
  test(`delegation survives the loss of the first three ${type} messages`, () => {
    const link = new Link();
    let left = 3;
    link.net.intercept((datagram) => ofType(type)(datagram) && left-- > 0);
    const pod = link.addPod(link.clients[0]);
    link.net.run(2_000);
    assert.ok(left < 0);
    assert.equal(link.database.leases.size, 1);
    assert.equal(link.serversOf(pod).length, 2);
  });
}

test("a refusal reaches the asker with its text", () => {
  const link = new Link();
  const answer = link.request(link.clients[0], link.newHolder(), { wants: [{ family: 4, length: 8 }] });
  assert.deepEqual(answer, { kind: "refused", message: "10.244.0.0/16 has no room for a /8" });
  assert.deepEqual(link.clients[0].role.holderIds(), []);
});

test("a request outlasts a short outage of the database, and names a long one", () => {
  const link = new Link();
  const [client] = link.clients;
  link.database.available = false;
  assert.deepEqual(link.request(client, link.newHolder(), { timeoutMs: 3_000 }), {
    kind: "unavailable",
    message: "the database is away",
  });
  link.net.after(2_000, () => Object.assign(link.database, { available: true }));
  assert.equal(link.request(client, link.newHolder()).kind, "granted");
});

test("a request that times out leaves no lease, though a Server granted it", () => {
  const link = new Link();
  const before = link.footprints();
  const restore = link.net.intercept(ofType("reply"));
  const answer = link.request(link.clients[0], link.newHolder(), { timeoutMs: 2_000 });
  assert.deepEqual(answer, { kind: "unavailable", message: "no Server of the link answered" });
  assert.equal(link.database.leases.size, 1);
  restore();
  link.net.run(15_000);
  assert.equal(link.database.leases.size, 0);
  assert.deepEqual(link.footprints(), before);
});

test("a Release frees the lease everywhere, even for a holder that the Client has forgotten", () => {
  const link = new Link();
  const [known, forgotten] = link.addPods();
  forgotten.client.held.clear();
  forgotten.client.restart();
  for (const { client, holder } of [known, forgotten]) client.release(holder);
  link.net.run(1_000);
  assert.equal(link.database.leases.size, 0);
  for (const { table } of [...link.servers, ...link.relays]) assert.equal(delegatedRoutes(table), 0);
});

test("a late copy of a Release does not free the holder's next lease", () => {
  const link = new Link();
  const [{ client, holder }, other] = link.addPods();
  link.net.intercept((datagram) => {
    if (ofType("release")(datagram)) link.net.after(200, () => link.net.deliver(datagram));
  });
  client.release(holder);
  assert.equal(link.request(client, holder).kind, "granted");
  link.net.run(1_000);
  assert.ok(link.database.leases.has(holder.id));
  assert.equal(link.flow(other, podOf(client, holder)).lost, 0);
});

test("a late copy of a Request does not bring a released lease back", () => {
  const link = new Link();
  const [client] = link.clients;
  const holder = link.newHolder();
  link.net.intercept((datagram) => {
    if (ofType("request")(datagram)) link.net.after(200, () => link.net.deliver(datagram));
  });
  link.request(client, holder);
  client.release(holder);
  link.net.run(2_000);
  assert.equal(link.database.leases.size, 0);
});

test("one node's Release cannot unbind another's pod", () => {
  const link = new Link();
  const [victim, other] = link.addPods();
  const { datagrams, stop } = link.net.capture(ofType("release"), { lose: true });
  victim.client.release(victim.holder);
  link.net.run(1_000);
  stop();
  victim.client.kill();
  const [release] = datagrams;
  const message = messageIn(release);
  const payload = buildDhcp({ ...message, aero: { client: other.client.name } });
  link.net.deliver({ ...release, from: other.client.endpoint, payload });
  link.net.run(100);
  assert.equal(link.serversOf(victim).length, 2);
});

test("renewals keep an idle pod bound for hours, and tell of a lease that is gone", () => {
  const link = new Link({ probeIntervalMs: 120_000, clients: 1, relays: 0 });
  const [pod] = link.addPods();
  link.net.run(2 * 3_600_000);
  assert.equal(link.serversOf(pod).length, 2);
  link.database.delete(pod.holder.id);
  link.net.run(100);
  assert.equal(pod.client.lost.get(pod.holder.id), "the lease is gone");
  assert.equal(pod.client.table.match(pod[6]).route.kind, "service");
});

test("a node that was cut off while its prefix went to another gives it up as soon as it is back", () => {
  const link = new Link({ clients: 3, authentication: "required" });
  const [old, peer] = link.addPods();
  const kept = link.addPod(old.client);
  link.flow(old, peer);
  const heal = link.net.intercept(({ from, to }) => old.client.isAt(from) || old.client.isAt(to));
  link.database.delete(old.holder.id);
  link.net.run(10_000);
  const next = link.addPod(link.clients[2]);
  assert.equal(next[6], old[6]);
  heal();
  link.net.run(3_000);
  assert.deepEqual([...old.client.lost.keys()], [old.holder.id]);
  assert.deepEqual([link.flow(peer, next).lost, link.flow(kept, next).lost], [0, 0]);
});

test("a Server forgets the pods of a node that is gone when their lifetime ends", () => {
  const link = new Link({ probeIntervalMs: 120_000, clients: 1, servers: 1, relays: 0 });
  const before = link.servers[0].footprint();
  const [pod] = link.addPods();
  pod.client.kill();
  link.net.run(3_500_000);
  assert.equal(link.serversOf(pod).length, 1);
  link.net.run(300_000);
  assert.deepEqual(link.servers[0].footprint(), before);
});

test("a service prefix that is delegated whole is still routed after its holder has moved", () => {
  const link = new Link({ servicePrefixes: [parsePrefix("10.0.0.1/32"), parsePrefix("fd00:aa::/40")] });
  const [x, y] = link.clients;
  const before = link.footprints();
  const first = link.addPod(x);
  link.flow(first, link.addPod(y, { wants: [{ family: 6 }] }));
  for (const client of link.clients) for (const id of client.held.keys()) client.release({ id });
  link.net.run(50_000);
  assert.deepEqual(link.footprints(), before);
  assert.equal(x.table.match(first[4]).route.kind, "service");
});

test("a hundred pods that start at once on a lossy network are all bound, and all freed", () => {
  const link = new Link({ clients: 3 });
  const holders = Array.from({ length: 100 }, (_, index) => [link.clients[index % 3], link.newHolder()]);
  link.net.loss = 0.1;
  for (const [client, holder] of holders) client.request(holder);
  link.net.run(5_000);
  link.net.loss = 0;
  link.net.run(5_000);
  for (const [client, holder] of holders) assert.equal(link.serversOf(podOf(client, holder)).length, 2);
  for (const [client, holder] of holders) client.release(holder);
  link.net.run(1_000);
  assert.equal(link.database.leases.size, 0);
});

test("a lease that a stalled Server grants after its Request was given up is released again", () => {
  const link = new Link();
  const [client] = link.clients;
  const queued = link.net.capture(ofType("request"), { lose: true });
  assert.equal(link.request(client, link.newHolder(), { timeoutMs: 1_000 }).kind, "unavailable");
  queued.stop();
  link.net.run(5_000);

  const grants = link.net.capture((datagram) => messageIn(datagram)?.aero?.generations);
  link.net.deliver(queued.datagrams[0]);
  link.net.run(2_000);
  assert.equal(grants.datagrams.length, 1);
  for (const { table } of [...link.servers, ...link.relays]) assert.equal(delegatedRoutes(table), 0);
});

test("a Renew that goes unanswered is repeated ever more slowly, and its pod stays bound", () => {
  const link = new Link({ probeIntervalMs: 120_000, clients: 1, servers: 1, relays: 0 });
  const [pod] = link.addPods();
  const { datagrams } = link.net.capture(ofType("renew"), { lose: true });
  link.net.run(900_000, () => datagrams.length > 0);
  // After 10, 30, 70 and 150 s.
  link.net.run(200_000);
  assert.deepEqual([datagrams.length, link.serversOf(pod).length], [5, 1]);
});

test("a holder that passes to another pod is asked for again, and stays as it was if that is refused", () => {
  const link = new Link();
  const [other, spare] = link.addPods();
  const { client, holder, delegations } = spare;
  const asked = [];
  let refuses = true;
  const answer = link.database.answer.bind(link.database);
  link.database.answer = (question) => {
    asked.push(`${question.operation} ${question.requester.holder.pod.name}`);
    return refuses && question.operation === "allocate"
      ? { kind: "refused", message: "no" }
      : answer(question);
  };
  const taken = { ...holder, pod: { ...holder.pod, name: "next", uid: "uid-next" } };
  assert.equal(link.request(client, taken).kind, "refused");
  link.net.run(100);
  assert.deepEqual(asked.splice(0), ["allocate next", ...Array(2).fill(`confirm ${holder.pod.name}`)]);

  refuses = false;
  assert.deepEqual(link.request(client, taken).delegations, delegations);
  // The Relays have had the route all along, so not even the first packet is lost.
  assert.equal(link.flow(other, podOf(client, taken)).lost, 0);
  assert.deepEqual(asked, ["allocate next", "confirm next"]);
});

test("a holder that passes to another pod still leaves the Server that its Client has just dropped", () => {
  const link = new Link({ servers: 3 });
  const { client, holder } = link.addPod(link.clients[0]);
  const restore = link.net.intercept(ofType("release"));
  link.configure({ serversPerClient: 1 });
  link.net.run(100);
  const taken = { ...holder, pod: { ...holder.pod, name: "next", uid: "uid-next" } };
  assert.equal(link.request(client, taken).kind, "granted");
  assert.equal(link.serversOf(podOf(client, taken)).length, 2);
  restore();
  link.net.run(20_000);
  assert.equal(link.serversOf(podOf(client, taken)).length, 1);
});
