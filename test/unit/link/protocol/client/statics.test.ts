import assert from "node:assert/strict";
import { test } from "node:test";
import { firstHost, parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { Link } from "../simulation/link.ts";
import { messageIn } from "../simulation/underlay.ts";

const ALL_DIRECT = { lost: 0, relayed: 0, direct: 10 };

test("two Clients with no Server talk, also after a long silence, and one needs no fixed address", () => {
  const prefixes = ["fd00:aa:0:1::/64", "fd00:aa:0:2::/64"].map(parsePrefix);
  const prepare = ({ clients, trust }) => {
    for (const [index, client] of clients.entries()) {
      const { nodeId: id, endpoint } = clients[1 - index];
      const addresses = index === 0 ? [endpoint.address] : [];
      const neighbors = [{ id, addresses, port: endpoint.port, prefixes: [prefixes[1 - index]] }];
      client.statics = { own: [prefixes[index]], neighbors };
      client.keyring.setDirectory("neighbors", trust.directory);
    }
  };
  const link = new Link({
    authentication: "required",
    servers: 0,
    relays: 0,
    routeOptimization: "none",
    prepare,
  });
  const [a, b] = link.clients.map((client, index) => ({ client, 6: firstHost(prefixes[index]) }));
  link.net.run(90_000);
  assert.deepEqual(link.flow(b, a), ALL_DIRECT);
  a.client.setUnderlays([{ id: 0, addresses: [parseAddress("192.0.2.99")] }]);
  link.net.run(100);
  assert.deepEqual(link.flow(b, a), ALL_DIRECT);
});

test("a Client with a fixed prefix is bound with no DHCPv6, and again after its Server restarts", () => {
  const link = new Link({ authentication: "required", servers: 1 });
  const [host, node] = link.clients;
  const pod = link.addPod(node);
  const prefix = parsePrefix("fd00:aa:0:77::/64");
  const holderId = link.newHolder().id;
  link.database.leases.set(holderId, { client: host.name, delegations: [{ prefix, generation: 9 }] });
  link.trust.enrol(host, { staticLeases: [{ holderId, prefix }] });
  host.statics = { own: [prefix], neighbors: [] };
  const dhcp = link.net.capture(
    (datagram) => host.isAt(datagram.from) && messageIn(datagram)?.kind === "dhcp",
  );
  host.restart();
  link.net.run(1_000);
  const own = { client: host, 6: firstHost(prefix) };
  link.servers[0].restart();
  link.net.run(1_500);
  assert.deepEqual(link.flow(pod, own), { lost: 0, relayed: 1, direct: 9 });
  assert.deepEqual(dhcp.datagrams, []);
});

test("a Client behind a security gateway never hears from a node, even if it asks", () => {
  const link = new Link({
    authentication: "required",
    prepare: ({ trust, clients }) => trust.enrol(clients[0], { viaGateway: true }),
  });
  const [a, b] = link.addPods();
  const leaks = link.net.capture(
    (it) => a.client.isAt(it.to) && (b.client.isAt(it.from) || /direct/.test(messageIn(it)?.kind)),
  );
  for (const [from, to] of [
    [a, b],
    [b, a],
  ])
    assert.deepEqual(link.flow(from, to, { gapMs: 300 }), { lost: 0, relayed: 10, direct: 0 });
  assert.deepEqual(leaks.datagrams, []);
});
