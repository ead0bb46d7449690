import assert from "node:assert/strict";
import { test } from "node:test";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { Link } from "../simulation/link.ts";

/** A pod, and the outside as seen through the Client that is the Relay's gateway. */
function linkWithGateway() {
  const link = new Link({ clients: 3, relays: 1 });
  const [inner, gateway, bystander] = link.clients;
  const [relay] = link.relays;
  inner.outside = {};
  gateway.outside = { gateway: { ...relay.endpoint, nodeId: relay.nodeId } };
  relay.outside = { gateway: { ...gateway.endpoint, nodeId: gateway.nodeId } };
  link.configure({});
  const world = { client: gateway, 4: parseAddress("203.0.113.9"), 6: parseAddress("2001:db8:ffff::9") };
  return { link, pod: link.addPod(inner), world, bystander };
}

for (const family of [4, 6]) {
  test(`IPv${family} crosses a Server and the Relay to the outside and back, at full size`, () => {
    const { link, pod, world } = linkWithGateway();
    for (const [from, to] of [
      [pod, world],
      [world, pod],
    ]) {
      assert.deepEqual(link.flow(from, to, { family, size: 1500 }), { lost: 0, direct: 0, relayed: 10 });
    }
  });
}

test("only a gateway can bring in an outside source", () => {
  const { link, pod, world } = linkWithGateway();
  const other = link.addPod(world.client);
  assert.equal(link.flow({ ...world, client: pod.client }, other).lost, 10);
  assert.equal(pod.client.drops.forged_source, 10);
});

test("an address of the link that nobody holds does not leak to the outside", () => {
  const { link, pod, world } = linkWithGateway();
  assert.equal(link.flow(pod, { ...world, 6: parseAddress("fd00:aa:0:ff::1") }).lost, 10);
  assert.equal(link.relays[0].drops.no_route > 0, true);
});

test("a Client that is not told to use the Relays sends them nothing for the outside", () => {
  const { link, world, bystander } = linkWithGateway();
  assert.deepEqual(link.flow(link.addPod(bystander), world), { lost: 10, direct: 0, relayed: 0 });
});

test("a pod's reasons to cross the stack outlast a restart, and a lost table is taken for a policy", () => {
  const link = new Link();
  const [pod] = link.addPods();
  const { client, holder, delegations } = pod;
  const set = (reason, on) => client.run((role, now) => role.viaStack(now, holder.id, reason, on));
  const reasons = () => delegations.map(({ prefix }) => client.table.route(prefix).viaStack);
  set("shaping", true);
  set("subnet", true);
  set("shaping", false);
  client.restart({ keepTable: true });
  assert.deepEqual(reasons(), [["subnet"], ["subnet"]]);
  client.restart();
  assert.deepEqual(reasons(), [["policy"], ["policy"]]);
});
