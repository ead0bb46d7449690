import assert from "node:assert/strict";
import { test } from "node:test";
import { underlayAddresses } from "../../../../operator/nodes/addresses.ts";
import { judgeAddresses, SharedAddresses } from "../../../../operator/nodes/shared-addresses.ts";
import { aLink, aNode } from "../../../support/fixtures/resources.ts";

const node = (name, ...addresses) => aNode(name, { addresses: addresses.map((it) => ["InternalIP", it]) });

function sharedBy(nodes) {
  const shared = new SharedAddresses();
  for (const it of nodes) shared.update(undefined, it);
  return shared;
}

test("an address that two nodes report is not advertised while they have others", () => {
  const nodes = [node("n1", "172.17.0.1", "192.0.2.1"), node("n2", "172.17.0.1", "192.0.2.2")];
  const shared = sharedBy(nodes);
  assert.deepEqual(
    nodes.map((it) => underlayAddresses(it, aLink("a"), shared)),
    [["192.0.2.1"], ["192.0.2.2"]],
  );
  assert.equal(judgeAddresses(aLink("a"), nodes, shared).ok, true);
});

test("a true duplicate is named with both nodes, however it is spelled", () => {
  const nodes = [
    node("n2", "2001:DB8::1", "192.0.2.2"),
    node("n1", "2001:db8:0::1"),
    node("n3", "2001:db8::3"),
  ];
  assert.deepEqual(judgeAddresses(aLink("a"), nodes, sharedBy(nodes)), {
    ok: false,
    reason: "DuplicateAddress",
    message: "Nodes n1 and n2 have the same address, 2001:db8::1",
  });
});

test("only a change in what is shared is news", () => {
  const shared = sharedBy([node("n1", "192.0.2.1")]);
  const twin = node("n2", "192.0.2.1");
  const news = [
    shared.update(undefined, twin),
    shared.update(twin, twin),
    shared.update(twin, node("n2", "192.0.2.2")),
  ];
  assert.deepEqual([news, shared.has("192.0.2.1")], [[true, false, true], false]);
});
