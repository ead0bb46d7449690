import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { Link, podOf } from "./simulation/link.ts";

const ROUGH = { loss: 0.2, duplication: 0.1, jitterMs: 100 };
const CALM = { loss: 0, duplication: 0, jitterMs: 0 };
const MODES = ["direct", "server", "none"];
const pick = (list, index) => list[index % list.length];
const podsOf = (link) =>
  link.clients.flatMap((client) => [...client.held.values()].map(({ holder }) => podOf(client, holder)));

/** Each is given two random numbers. A holder always asks at the same node. */
const OPERATIONS = {
  request: ({ slots }, i, j) =>
    pick(slots, i).client.request(pick(slots, i).holder, { timeoutMs: 200 + 50 * j }),
  release: ({ slots }, i) => pick(slots, i).client.release(pick(slots, i).holder),
  talk({ link }, i, j) {
    const pods = podsOf(link);
    if (pods.length > 0) link.flow(pick(pods, i), pick(pods, j), { family: pick([4, 6], j), size: 1500 });
  },
  restartClient({ link, slots }, i, j) {
    const client = pick(link.clients, i);
    client.restart({ keepTable: j % 2 === 0 });
    // As the agent does for each sandbox that it finds half made or half removed.
    for (const { holder } of slots.filter((slot) => slot.client === client)) {
      if (!client.held.has(holder.id)) client.release(holder);
    }
  },
  restartMember({ link }, i, j) {
    const infraNode = pick([...link.servers, ...link.relays], i);
    // One that was dead has missed revocations, and its old routes would take ACCEPT_TIME to go.
    infraNode.restart({ keepTable: j % 2 === 0 && infraNode.role !== undefined });
  },
  killMember: ({ link }, i) => pick([...link.servers, ...link.relays], i).kill(),
  block: ({ link }, i, j) => link.net.block(pick(link.nodes, i), pick(link.nodes, j)),
  unblock: ({ link }) => link.net.filters.clear(),
  toggleDatabase: ({ link }) => Object.assign(link.database, { available: !link.database.available }),
  configure: ({ link }, i, j) =>
    link.configure({ routeOptimization: pick(MODES, i), serversPerClient: 1 + (j % 2) }),
};

const scenario = fc.record({
  seed: fc.integer(),
  authentication: fc.oneof({ arbitrary: fc.constant("none"), weight: 3 }, fc.constant("required")),
  serversPerClient: fc.constantFrom(1, 2),
  routeOptimization: fc.constantFrom(...MODES),
  steps: fc.array(
    fc.tuple(
      fc.oneof(fc.constantFrom("request", "talk"), fc.constantFrom(...Object.keys(OPERATIONS))),
      fc.noBias(fc.nat(99)),
      fc.noBias(fc.nat(99)),
      fc.nat(1_500),
    ),
    { maxLength: 50, size: "max" },
  ),
});

function heal(link) {
  Object.assign(link.net, CALM).filters.clear();
  link.database.available = true;
  for (const node of link.nodes) if (!node.role) node.start();
  link.net.run(42_000); // Longer than a Server that has flapped is held off.
}

function assertConverged(link) {
  const pods = podsOf(link);
  assert.deepEqual(new Set(link.database.leases.keys()), new Set(pods.map(({ holder }) => holder.id)));
  for (const { lost } of link.clients) assert.deepEqual(lost, new Map());
  for (const from of pods) {
    assert.ok(link.serversOf(from).length >= link.settings.serversPerClient);
    for (const to of pods.filter(({ client }) => client !== from.client)) {
      // Each stale entry costs one packet, whose error corrects it.
      link.flow(from, to, { count: 3 });
      assert.equal(link.flow(from, to, { count: 2, size: 1500 }).lost, 0);
    }
  }
}

test("after any operations on a rough network, the link converges and then leaves nothing behind", () => {
  const property = fc.property(scenario, ({ steps, ...options }) => {
    const link = new Link({ ...options, clients: 3, servers: 3, relays: 2 });
    const before = link.footprints();
    const slots = [...link.clients, ...link.clients].map((client) => ({ client, holder: link.newHolder() }));
    Object.assign(link.net, ROUGH);
    for (const [name, i, j, pauseMs] of steps) {
      OPERATIONS[name]({ link, slots }, i, j);
      link.net.run(pauseMs);
    }
    heal(link);
    assertConverged(link);

    // Slow probes, only to make the wait cheap.
    link.configure({ serversPerClient: options.serversPerClient, probeIntervalMs: 10_000 });
    for (const { client, holder } of podsOf(link)) client.release(holder);
    // On an OMNI link, a Server also keeps a Hub that it has used.
    link.net.run(link.settings.omni ? 610_000 : 70_000);
    assert.equal(link.database.leases.size, 0);
    assert.deepEqual(link.footprints(), before);
  });
  fc.assert(property, { seed: 1, numRuns: 12 });
});
