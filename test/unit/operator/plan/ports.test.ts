import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { planPort } from "../../../../operator/plan/ports.ts";
import { aLink } from "../../../support/resources.ts";

test("a link with no port skips blocks that others have, have asked for, or that are reserved", () => {
  const others = [aLink("has", {}, { port: 8060 }), aLink("asks", { port: 8075 })];
  assert.deepEqual(planPort(aLink("new"), others, [{ first: 8099, count: 1, owner: "x" }]), { port: 8100 });
});

test("a link may move onto ports that overlap only its own, and keeps its block when the field is removed", () => {
  const moving = aLink("a", { port: 8065 }, { port: 8060 });
  assert.deepEqual(planPort(moving, [moving], []), { port: 8065 });
  assert.deepEqual(planPort(aLink("a", {}, { port: 9000 }), [], []), { port: 9000 });
});

test("a clash with a reserved port names its owner", () => {
  const plan = planPort(aLink("a", { port: 9675 }), [], [{ first: 9680, count: 1, owner: "the agents" }]);
  assert.deepEqual(plan, { port: undefined, clash: "Ports 9675-9684 clash with the agents, which has 9680" });
});

test("whatever users ask for, blocks never overlap and no link loses the one it has", () => {
  const edit = fc.tuple(fc.nat(3), fc.option(fc.integer({ min: 8050, max: 8100 }), { nil: undefined }));
  fc.assert(
    fc.property(fc.array(edit), (edits) => {
      const links = ["a", "b", "c", "d"].map((name) => aLink(name, {}, {}));
      for (const [index, port] of edits) {
        const link = links[index];
        link.spec.port = port;
        const plan = planPort(link, links, []);
        assert.equal(plan.port, plan.clash ? link.status.port : (port ?? link.status.port ?? plan.port));
        link.status.port = plan.port;
        const held = links.flatMap(({ status }) => status.port ?? []).sort((a, b) => a - b);
        assert.ok(held.slice(1).every((first, previous) => first - held[previous] >= 10));
      }
    }),
    { seed: 1 },
  );
});
