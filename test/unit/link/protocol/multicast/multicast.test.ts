import assert from "node:assert/strict";
import { test } from "node:test";
import { parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { Link } from "../simulation/link.ts";
import { copiesOf, join } from "../simulation/multicast.ts";

const UNDERLAY_PORT = 8068;

const multicast = (...networks) => ({
  underlayNetworks: networks.map(parsePrefix),
  underlayPort: UNDERLAY_PORT,
});

for (const [delivery, networks] of Object.entries({
  unicast: [],
  "the underlay's group": ["192.0.2.0/24"],
})) {
  test(`by ${delivery}, each listener gets one copy, behind any Server, and nobody else gets any`, () => {
    const link = new Link({ clients: 5, serversPerClient: 1, mtu: 9180, multicast: multicast(...networks) });
    const [sender, , ...listeners] = link.addPods();
    for (const pod of listeners) join(link, pod);
    const { datagrams } = link.net.capture(({ to }) => to.port === UNDERLAY_PORT);
    for (const size of [100, 1500, 9180]) assert.deepEqual(copiesOf(link, sender, size), [0, 0, 1, 1, 1]);
    assert.equal(datagrams.length > 0, networks.length > 0);
  });
}

test("what a Server sends to the underlay's group fits its interface, though the listener is on its own node", () => {
  const prepare = ({ clients, servers }) => clients[1].setUnderlays(servers[0].underlays);
  const link = new Link({ servers: 1, mtu: 9180, multicast: multicast("192.0.2.0/24"), prepare });
  const [sender, listener] = link.addPods();
  join(link, listener);
  link.net.run(15_000);
  assert.ok(link.servers[0].pathTo(listener.client).mtu > link.net.mtu);
  assert.deepEqual(copiesOf(link, sender, 5000), [0, 1]);
});

/** The nodes hear of the change before the Servers and Relays, or after them. */
for (const order of ["toReversed", "slice"]) {
  const change = (link, setting) => {
    for (const node of link.nodes[order]()) {
      link.configure({ multicast: setting }, [node]);
      link.net.run(100);
    }
  };
  const first = order === "slice" ? "Relays" : "nodes";

  test(`listeners go on as the underlay's group comes into use and goes out of it, ${first} first`, () => {
    const link = new Link({ clients: 4, serversPerClient: 1, multicast: multicast() });
    const [sender, ...listeners] = link.addPods();
    for (const pod of listeners) join(link, pod);
    for (const networks of [["192.0.2.0/24"], ["198.51.100.0/24"], ["192.0.2.0/24"], []]) {
      for (const node of link.nodes[order]()) {
        link.configure({ multicast: multicast(...networks) }, [node]);
        assert.deepEqual(copiesOf(link, sender, 100), [0, 1, 1, 1]);
      }
      const shared = link.net.capture(({ to }) => to.port === UNDERLAY_PORT);
      copiesOf(link, sender, 100);
      shared.stop();
      assert.equal(shared.datagrams.length > 0, networks.includes("192.0.2.0/24"));
    }
  });

  test(`multicast is counted as dropped while it is off, and running pods are asked for their groups after, ${first} first`, () => {
    const link = new Link({ clients: 3, serversPerClient: 1, multicast: multicast() });
    const [sender, ...listeners] = link.addPods();
    for (const pod of listeners) join(link, pod);
    change(link, undefined);
    sender.client.drops = {};
    assert.deepEqual(copiesOf(link, sender, 100), [0, 0, 0]);
    assert.deepEqual(sender.client.drops, { unsupported: 1 });
    assert.equal(link.flow(sender, listeners[0]).lost, 0);

    for (const { client } of listeners) client.copies = [];
    change(link, multicast());
    for (const pod of listeners) {
      assert.equal(pod.client.copies.length, 2, "an IGMP query and an MLD query");
      join(link, pod);
    }
    assert.deepEqual(copiesOf(link, sender, 100), [0, 1, 1]);
  });
}
