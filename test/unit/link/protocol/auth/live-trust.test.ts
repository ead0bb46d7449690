/** A link's `authentication` and `keys` change under running pods. Each node, Server and Relay learns at its own time. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { Link } from "../simulation/link.ts";

const ALL_DIRECT = { lost: 0, relayed: 0, direct: 10 };

function start(protocol, authentication) {
  const link = new Link({
    clients: 4,
    serversPerClient: 1,
    authentication,
    ...(protocol === "omni" && { omni: {} }),
  });
  const [a, b] = link.distantPods();
  assert.equal(link.flow(a, b).lost + link.flow(b, a).lost, 0);
  return { link, a, b };
}

/** The operator passes through `optional`, and stays there for five seconds. */
function modeSteps(link, wanted) {
  const { trust } = link;
  return ["optional", wanted].flatMap((mode) => [
    ...link.nodes.map((node) => () => Object.assign(trust, { mode }).publish(undefined, [node])),
    ...Array(8).fill(undefined),
  ]);
}

function keySteps(link, client) {
  const { trust } = link;
  const [nodeKey, oldKey, linkKey] = [trust.newKey(), trust.key, trust.newKey()];
  const { keys } = trust.directory.get(client.nodeId);
  return [
    () => keys.push(nodeKey.publicKey),
    () => Object.assign(client.keyring.own, { next: nodeKey.publicKey }),
    () => trust.publish([oldKey, linkKey].map(({ publicKey }) => publicKey.text)),
    ...[...link.servers, ...link.relays].map(
      ({ keyring }) =>
        () =>
          Object.assign(keyring, { own: { current: linkKey } }),
    ),
    () => Object.assign(client.keyring, { own: { current: nodeKey } }),
    () => keys.shift(),
    () => Object.assign(trust, { key: linkKey }).publish(),
  ];
}

/** Each step takes half a second, with packets going both ways. */
function assertNoLoss({ link, a, b }, steps) {
  for (const [index, meanwhile] of steps.entries()) {
    const pace = { count: 2, gapMs: 125 };
    assert.equal(
      link.flow(a, b, { ...pace, meanwhile }).lost + link.flow(b, a, pace).lost,
      0,
      `step ${index}`,
    );
  }
}

function assertSettled({ link, a, b }) {
  assert.equal(link.flow(a, b, { count: 40, gapMs: 250 }).lost, 0);
  assert.deepEqual([link.flow(a, b), link.flow(b, a)], [ALL_DIRECT, ALL_DIRECT]);
  const fresh = link.addPod(link.clients.find((client) => client !== a.client && client !== b.client));
  assert.equal(link.flow(fresh, b).lost + link.flow(a, fresh).lost, 0);
  assert.deepEqual(
    link.clients.flatMap(({ lost }) => [...lost]),
    [],
  );
}

for (const protocol of ["aero", "omni"]) {
  for (const [from, to] of [
    ["required", "none"],
    ["none", "required"],
  ]) {
    test(`${protocol}: no packet is lost as authentication goes from ${from} to ${to}`, () => {
      const stage = start(protocol, from);
      assertNoLoss(stage, modeSteps(stage.link, to));
      assertSettled(stage);
    });
  }

  test(`${protocol}: no packet is lost as keys rotate under a flow`, () => {
    const stage = start(protocol, "required");
    assertNoLoss(stage, keySteps(stage.link, stage.b.client));
    assertSettled(stage);
  });

  test(`${protocol}: a flow that was idle while keys rotated resumes with no loss`, () => {
    const stage = start(protocol, "required");
    stage.link.net.run(15_000);
    for (const step of keySteps(stage.link, stage.b.client)) {
      step();
      stage.link.net.run(100);
    }
    assertSettled(stage);
  });

  test(`${protocol}: signatures can be required after keys have rotated with none in use`, () => {
    const stage = start(protocol, "none");
    assertNoLoss(stage, keySteps(stage.link, stage.b.client));
    assertNoLoss(stage, modeSteps(stage.link, "required"));
    assertSettled(stage);
  });

  test(`${protocol}: signatures can be required of agents that restarted with none in use`, () => {
    const stage = start(protocol, "none");
    for (const { client } of [stage.a, stage.b]) client.restart({ keepTable: true });
    stage.link.net.run(2_000);
    assertNoLoss(stage, modeSteps(stage.link, "required"));
    // A minute later a node drops the neighbors that no Server has vouched for.
    assertNoLoss(stage, Array(130).fill(undefined));
    assertSettled(stage);
  });
}
