import assert from "node:assert/strict";
import { test } from "node:test";
import { Link, podOf } from "../simulation/link.ts";
import { messageIn } from "../simulation/underlay.ts";

const ALL_DIRECT = { lost: 0, relayed: 0, direct: 10 };

function claimOn(link, client) {
  const holder = { ...link.newHolder(), claim: "vm" };
  client.request(holder);
  return holder;
}

function holderOn(link, client) {
  const holder = claimOn(link, client);
  link.net.run(200);
  return podOf(client, holder);
}

/** One packet a millisecond to the claim, while it moves. Gives who got each, as a string of `o`, `n` and `-`. */
function streamOverMove(link, sender, old, destination, meanwhile) {
  const packets = Array.from({ length: 200 }, () => link.packet(sender[6], old[6]));
  let holder;
  for (const [index, packet] of packets.entries()) {
    if (index === 20) holder = claimOn(link, destination);
    if (index === 20) meanwhile?.();
    sender.client.send(packet);
    link.net.run(1);
  }
  link.net.run(50);
  const got = (client, packet, mark) =>
    client.delivered
      .filter((it) => it.equals(packet))
      .map(() => mark)
      .join("");
  const receivers = packets.map(
    (packet) => got(old.client, packet, "o") + got(destination, packet, "n") || "-",
  );
  return { receivers: receivers.join(""), heir: podOf(destination, holder) };
}

for (const [name, options] of Object.entries({
  "share their Servers": {},
  "have a Server each": { servers: 3, serversPerClient: 1, clients: 9 },
  "are reached only through Servers": { routeOptimization: "none" },
  "sign what they say": { authentication: "required" },
})) {
  test(`a claim moves between nodes that ${name}, and every packet reaches exactly one holder`, () => {
    const link = new Link({ clients: 3, ...options });
    const [x, y, z] = options.serversPerClient
      ? new Map(link.clients.map((it) => [it.server, it])).values()
      : link.clients;
    const [sender, old] = [link.addPod(x), holderOn(link, y)];
    link.flow(sender, old);
    const { receivers, heir } = streamOverMove(link, sender, old, z);
    assert.match(receivers, /^o{20,}n{110,}$/);
    assert.match(y.lost.get(old.holder.id), /AeroClaim vm has moved/);
    assert.equal(link.flow(old, sender).lost, 10);
    link.flow(sender, heir, { gapMs: 200 });
    if (!options.routeOptimization) assert.deepEqual(link.flow(sender, heir), ALL_DIRECT);
  });
}

test("a direct flow loses nothing to a new holder that takes 40 ms to be ready", () => {
  const link = new Link({ clients: 3 });
  const [x, y, z] = link.clients;
  const [sender, old] = [link.addPod(x), holderOn(link, y)];
  link.flow(sender, old);
  assert.match(streamOverMove(link, sender, old, z, () => z.stall(40)).receivers, /^o{60,}n{110,}$/);
});

test("a claim moves between two pods of one node, and to its correspondent's node", () => {
  const link = new Link();
  const [x, y] = link.clients;
  const [sender, first] = [link.addPod(x), holderOn(link, y)];
  link.flow(sender, first);
  const second = holderOn(link, y);
  assert.deepEqual([...y.lost.keys()], [first.holder.id]);
  assert.equal(link.flow(sender, second).lost, 0);
  holderOn(link, x);
  assert.equal(x.table.match(first[6]).route.kind, "local");
  assert.equal(y.held.size, 0);
});

test("after a node dies the claim is found at its new holder, and the old one gives way when it returns", () => {
  const link = new Link({ clients: 3 });
  const [x, y, z] = link.clients;
  const [sender, old] = [link.addPod(x), holderOn(link, y)];
  link.flow(sender, old);
  y.kill();
  const heir = holderOn(link, z);
  link.flow(sender, heir, { count: 50, gapMs: 100 });
  assert.deepEqual(link.flow(sender, heir), ALL_DIRECT);
  y.start({ keepTable: true });
  link.net.run(1_000);
  assert.ok(y.lost.has(old.holder.id));
  assert.deepEqual(link.flow(sender, heir), ALL_DIRECT);
});

test("the old holder's late Release and withdrawal leave the new one alone, and nothing is left behind", () => {
  const link = new Link({ clients: 3, probeIntervalMs: 2_000 });
  const before = link.footprints();
  const [x, y, z] = link.clients;
  const [sender, old] = [link.addPod(x), holderOn(link, y)];
  link.flow(sender, old);
  const heir = holderOn(link, z);
  y.release(old.holder);
  link.net.run(6_000);
  assert.equal(link.flow(sender, heir).lost, 0);
  for (const { client, holder } of [sender, heir]) client.release(holder);
  link.net.run(60_000);
  assert.deepEqual(link.footprints(), before);
});

test("only the old holder may pass packets on, only to that prefix, and only for a while", () => {
  const link = new Link({ clients: 4, servers: 1 });
  const [x, y, z, other] = link.clients;
  const [sender, old] = [link.addPod(x), holderOn(link, y)];
  const [bystander] = [other, y].map((client) => link.addPod(client));
  holderOn(link, z);
  const arrives = (from, to) => {
    to.client.delivered = [];
    link.net.deliver({
      from: from.endpoint,
      to: link.servers[0].endpoint,
      payload: link.packet(sender[6], to[6]),
    });
    link.net.run(5);
    return to.client.delivered.length > 0;
  };
  const heir = { ...old, client: z };
  assert.deepEqual([arrives(y, heir), arrives(other, heir), arrives(y, bystander)], [true, false, false]);
  link.net.run(5_000);
  assert.equal(arrives(y, heir), false);
});

test("a Server that keeps failing is left alone for longer and longer, so few of its flaps reach BGP", () => {
  const link = new Link({ relays: 1 });
  const [a, b] = link.addPods();
  const flapper = a.client.server;
  const rebinds = link.net.capture(
    (it) => flapper.isAt(it.to) && a.client.isAt(it.from) && messageIn(it)?.type === "rebind",
  );
  for (let flap = 0; flap < 12; flap++) {
    const heal = link.net.block(a.client, flapper);
    link.net.run(2_500);
    heal();
    link.net.run(2_500);
  }
  assert.equal(rebinds.datagrams.length, 2);
  assert.equal(link.flow(b, a).lost, 0);
  link.net.run(31_000);
  assert.equal(link.serversOf(a).length, 2);
});

test("a Server keeps announcing a Client that keeps leaving it and coming back", () => {
  const link = new Link({ relays: 1 });
  const [a] = link.addPods();
  let withdrawals = 0;
  for (const server of link.servers) {
    const apply = server.apply.bind(server);
    server.apply = (effect) => {
      withdrawals += Number(effect.kind === "withdraw");
      apply(effect);
    };
  }
  for (let flap = 0; flap < 10; flap++) {
    for (const serversPerClient of [1, 2]) {
      link.configure({ serversPerClient }, [a.client]);
      link.net.run(7_000);
    }
  }
  assert.equal(withdrawals, 2 * a.delegations.length);
});
