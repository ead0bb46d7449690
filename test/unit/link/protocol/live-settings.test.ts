/** A link's settings change under running pods. Its nodes, Servers and Relays learn of a change one after another. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { parsePrefix } from "../../../../link/wire/ip/address.ts";
import { parseIp } from "../../../../link/wire/ip/ip.ts";
import { Link } from "./simulation/link.ts";

const omni = (change) => ({
  from: { omni: {} },
  to: (link) => ({ omni: { ...link.settings.omni, ...change } }),
});
const BOTH = {
  "a lower MTU": { to: { mtu: 1280 } },
  "a higher MTU": { to: { mtu: 9180 } },
  "a lower route optimization": { to: { routeOptimization: "none" } },
  "route optimization to the Server": { to: { routeOptimization: "server" } },
  "a higher route optimization": { from: { routeOptimization: "none" }, to: { routeOptimization: "direct" } },
  "a shorter probe interval": { from: { probeIntervalMs: 5_000 }, to: { probeIntervalMs: 200 } },
  "a longer probe interval": { to: { probeIntervalMs: 60_000 } },
  "more Servers for each node": { to: { serversPerClient: 2 } },
  "fewer Servers for each node": { from: { serversPerClient: 2 }, to: { serversPerClient: 1 } },
  "a further range": {
    to: ({ settings }) => ({ servicePrefixes: [...settings.servicePrefixes, parsePrefix("10.9.0.0/16")] }),
  },
};
const CHANGES = {
  aero: {
    ...BOTH,
    "a lower MTU than jumbo pods have": { from: { mtu: 9180 }, to: { mtu: 1500 } },
    "extensions to Neighbor Discovery": { to: { neighborDiscovery: { dhcp: true, routeInformation: true } } },
    "another type for the DHCPv6 option": {
      from: { neighborDiscovery: { dhcp: true } },
      to: { neighborDiscovery: { dhcp: true, dhcpOptionType: 100 } },
    },
  },
  omni: {
    ...BOTH,
    "another ULA prefix": omni({ ulaPrefix: parsePrefix("fd12:3456:789a:1::/64").address }),
    "another option type": omni({ optionType: 100 }),
    "another protocol number": omni({ protocolNumber: 200 }),
    "the bulk form": omni({ bulk: true }),
    "a packing delay": omni({ packingDelayMs: 2 }),
  },
};

function change(protocol, { from, to }) {
  const options = { clients: 4, serversPerClient: 1, authentication: "required", ...from };
  const link = new Link({ ...options, ...(protocol === "omni" && { omni: {} }) });
  const [a, b] = link.distantPods();
  const { mtu } = link.settings;
  assert.equal(link.flow(a, b, { size: mtu }).lost + link.flow(b, a, { size: mtu }).lost, 0);
  const settings = typeof to === "function" ? to(link) : to;
  for (const node of link.nodes) {
    link.configure(settings, [node]);
    link.net.run(100);
  }
  link.net.run(5_000);
  return { link, a, b, mtu };
}

for (const [protocol, changes] of Object.entries(CHANGES)) {
  for (const [name, edit] of Object.entries(changes)) {
    test(`${protocol}: after ${name}, running pods and new ones exchange packets of their full size`, () => {
      const { link, a, b, mtu } = change(protocol, edit);
      const fresh = link.addPod(link.clients.find((client) => client !== a.client && client !== b.client));
      for (const [from, to, size] of [
        [a, b, mtu],
        [b, a, mtu],
        [a, fresh, mtu],
        [fresh, b, link.settings.mtu],
      ]) {
        for (const family of [4, 6]) assert.equal(link.flow(from, to, { size, family, count: 5 }).lost, 0);
      }
    });
  }
}

test("omni: a jumbo pod is told of a lower MTU, which is also its neighbors' reassembly limit", () => {
  const { link, a, b, mtu } = change("omni", { from: { mtu: 9180 }, to: { mtu: 1500 } });
  a.client.delivered = [];
  link.flow(a, b, { size: mtu, count: 1 });
  const errors = a.client.delivered.map((packet) => parseIp(packet).payload);
  assert.deepEqual(
    errors.map((it) => [it[0], it.readUInt32BE(4)]),
    [[2, 1500]],
  );
  assert.equal(link.flow(a, b, { size: 1500 }).lost, 0);
});
