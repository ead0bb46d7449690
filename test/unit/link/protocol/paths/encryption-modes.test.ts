/** Roles go between plain and encrypted paths. WireGuard is a second network here, which joins their inner addresses. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { configureOver } from "../../../../../link/runtime/role-config.ts";
import { InnerAddresses } from "../../../../../link/underlay/wireguard/inner-addresses.ts";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { ONLY_LINK } from "../../../../../link/wire/nd/link-preference.ts";
import { innerAddress, isInnerAddress } from "../../../../../link/wire/wireguard-addressing.ts";
import { Link } from "../simulation/link.ts";

const UP = ["accepted", "preferred", "wireguard"];
const DOWN = ["preferred", "accepted", "none"];
/** The roles hear of a mode within the first of these, and have the second to act on it. */
const [SKEW_MS, STAGE_MS] = [1_500, 5_000];

function setMode(node, encryption) {
  const ids = node.kind === "client" ? node.underlays.map(({ id }) => id) : [0];
  const inner = ids.map((id) => ({ ...ONLY_LINK, id, up: true, addresses: [innerAddress(node.nodeId, id)] }));
  const interfaces = {
    none: node.underlays,
    accepted: [...node.underlays, ...inner],
    preferred: [...inner, ...node.underlays],
    wireguard: inner,
  }[encryption];
  for (const { id, addresses } of [...node.underlays, ...inner]) {
    for (const address of addresses) {
      const isOpen = interfaces.some((it) => it.addresses.includes(address));
      node.net.listen({ address, port: node.endpoint.port }, (datagram) => {
        if (isOpen) node.run((role, now) => role.receive(now, { ...datagram, underlay: id }));
      });
    }
  }
  const underlay = {
    routes: { interfaces },
    capabilities: { hidesNats: encryption === "wireguard" },
    addressing: encryption === "none" ? undefined : new InnerAddresses(),
  };
  node.fit = (config) => configureOver(underlay, { ...config, encryption });
  node.configure();
}

/** Returns the flow's counts, and whether each datagram of its last second was encrypted. */
function flowThrough(link, [from, to], mode) {
  const { net } = link;
  for (const node of link.nodes) net.after(net.random() * SKEW_MS, () => setMode(node, mode));
  const start = net.now;
  const { datagrams, stop } = net.capture(() => net.now > start + STAGE_MS - 1_000);
  const counts = link.flow(from, to, { count: STAGE_MS / 25, gapMs: 25, size: 333 });
  stop();
  const data = datagrams.filter(({ payload }) => /\d+;\d+;\d+;/.test(payload.toString("latin1")));
  return { ...counts, encrypted: new Set(data.map(({ to }) => isInnerAddress(to.address))) };
}

function addUnderlay({ nodes }) {
  for (const node of nodes)
    node.setUnderlays([...node.underlays, { id: 1, addresses: [parseAddress(`198.51.100.${node.id}`)] }]);
}

const CASES = {
  "a direct flow": {},
  "a flow through two Servers and a Relay": { routeOptimization: "none", serversPerClient: 1, clients: 4 },
  "a flow over IPv6": { outer: 6 },
  "a flow with two underlays": { prepare: addUnderlay },
  "a flow on an OMNI link": { omni: {} },
};

for (const [name, options] of Object.entries(CASES)) {
  test(`${name} loses nothing while encryption goes on and off, whichever role hears first`, () => {
    for (const seed of [1, 2]) {
      const link = new Link({ seed, authentication: "required", ...options });
      const pods = options.clients ? link.distantPods() : link.addPods();
      link.flow(...pods);
      for (const mode of [...UP, ...DOWN]) {
        const { lost, relayed, encrypted } = flowThrough(link, pods, mode);
        const isEncrypted = mode === "preferred" || mode === "wireguard";
        assert.deepEqual(
          { seed, mode, lost, encrypted },
          { seed, mode, lost: 0, encrypted: new Set([isEncrypted]) },
        );
        if (!options.routeOptimization) assert.equal(relayed, 0, `${mode}, with seed ${seed}`);
      }
    }
  });
}

test("a direct path becomes encrypted though its far end takes up WireGuard late", () => {
  const link = new Link({ authentication: "required" });
  const [from, to] = link.addPods();
  link.flow(from, to);
  for (const node of link.nodes) if (node !== to.client) setMode(node, "preferred");
  link.flow(from, to, { count: 40, gapMs: 100 });
  setMode(to.client, "accepted");
  assert.equal(link.flow(from, to, { count: 100, gapMs: 100 }).lost, 0);
  assert.ok(isInnerAddress(from.client.pathTo(to.client).peer.address));
});

test("with WireGuard blocked, a role that prefers it stays plain, and one that requires it sends nothing plain", () => {
  const link = new Link({ authentication: "required" });
  const pods = link.addPods();
  link.net.intercept(({ to }) => isInnerAddress(to.address));
  for (const mode of ["accepted", "preferred"]) assert.equal(flowThrough(link, pods, mode).lost, 0);
  for (const node of link.nodes) setMode(node, "wireguard");
  const { datagrams } = link.net.capture(({ to }) => !isInnerAddress(to.address));
  assert.equal(link.flow(...pods, { count: 100, gapMs: 100 }).lost, 100);
  assert.deepEqual(datagrams, []);
});
