import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { wireGuardPort } from "../../../../../link/wire/wireguard-addressing.ts";
import { planBlock, planPorts } from "../../../../../operator/links/ports/ports.ts";
import { aLink } from "../../../../support/fixtures/resources.ts";

test("a link with no port skips blocks that others have, have asked for, or that are reserved", () => {
  const others = [aLink("has", {}, { port: 8060 }), aLink("asks", { port: 8075 })];
  assert.deepEqual(planBlock(aLink("new"), others, [{ first: 8099, count: 1, owner: "x" }]), { port: 8100 });
});

test("a link may move onto ports that overlap only its own, and keeps its block when the field is removed", () => {
  const moving = aLink("a", { port: 8065 }, { port: 8060 });
  assert.deepEqual(planBlock(moving, [moving], []), { port: 8065 });
  assert.deepEqual(planBlock(aLink("a", {}, { port: 9000 }), [], []), { port: 9000 });
});

test("a clash with a reserved port names its owner", () => {
  const plan = planBlock(aLink("a", { port: 9675 }), [], [{ first: 9680, count: 1, owner: "the agents" }]);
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
        const plan = planBlock(link, links, []);
        assert.equal(plan.port, plan.clash ? link.status.port : (port ?? link.status.port ?? plan.port));
        link.status.port = plan.port;
        const held = links.flatMap(({ status }) => status.port ?? []).sort((a, b) => a - b);
        assert.ok(held.slice(1).every((first, previous) => first - held[previous] >= 10));
      }
    }),
    { seed: 1 },
  );
});

const encrypted = (port, underlays = "") => ({
  port,
  encryption: "wireguard",
  underlays: [...underlays].map((name) => ({ name })),
});

/** Plans a link and writes the result to its status, as the operator does. */
function settle(link, links) {
  const { clash, ...status } = planPorts(link, links, []);
  link.status = { ...link.status, ...status };
  return clash;
}

test("a block may not take the WireGuard ports of another link's second underlay", () => {
  const links = [aLink("a", encrypted(8060, "xy"), {}), aLink("b", encrypted(9060), {})];
  assert.deepEqual(
    links.map((link) => settle(link, links)),
    [undefined, 'Ports 9060-9069 clash with the WireGuard of AeroLink "a", which has 9065-9067'],
  );
  assert.equal(links[1].status.port, undefined);
});

test("an underlay whose WireGuard ports are in another link's block gets another ID", () => {
  const underlays = [
    { name: "x", id: 0 },
    { name: "y", id: 1 },
  ];
  const links = [
    aLink("a", encrypted(8060, "xy"), { port: 8060, underlays }),
    aLink("b", encrypted(9060), { port: 9060 }),
  ];
  assert.deepEqual(
    links.map((link) => settle(link, links)),
    [undefined, undefined],
  );
  assert.deepEqual(links[0].status.underlays, [
    { name: "x", id: 0 },
    { name: "y", id: 2 },
  ]);
});

test("an underlay whose WireGuard ports would pass 65535 is left out, and named", () => {
  const link = aLink("a", encrypted(65_000, "xy"), {});
  assert.match(settle(link, [link]), /^Underlay "y" is not used/);
  assert.deepEqual(link.status.underlays, [{ name: "x", id: 0 }]);
});

test("an encapsulation's port is refused inside a block, and a new block keeps clear of it and of tunnels", () => {
  const gue = (port) => ({ encapsulation: { type: "gue", port } });
  const link = aLink("a", gue(8062), { port: 8060 });
  assert.match(settle(link, [link]), /UDP port 8062 clashes with AeroLink "a", which has 8060-8069$/);
  assert.equal(link.status.refusedPort, 8062);
  const other = aLink("b", gue(8071), { port: 8060, tunnelPorts: ["ip/4", "udp/8085"] });
  assert.equal(planPorts(aLink("new"), [other], []).port, 8090);
});

test("after any edits, no two listeners share a UDP port, and the plans stand still", () => {
  const port = fc
    .tuple(fc.integer({ min: 8, max: 10 }), fc.integer({ min: 55, max: 70 }))
    .map(([a, b]) => 1000 * a + b);
  const spec = fc.oneof(
    fc.tuple(port, fc.constantFrom("", "x", "xy", "yz", "xyz")).map((args) => encrypted(...args)),
    fc.record({ port, underlays: fc.constant([{ name: "x" }, { name: "y" }]) }),
    fc.record({ port, encapsulation: fc.record({ type: fc.constant("gue"), port }) }),
  );
  const listeners = ({ spec, status: { port, underlays = [], refusedPort } }) => {
    if (port === undefined) return [];
    const ids = spec.encryption === "wireguard" ? underlays.map(({ id }) => id).filter(Boolean) : [];
    const own = [
      ...Array.from({ length: 10 }, (_, offset) => port + offset),
      ...ids.flatMap((id) => [0, 1, 2].map((role) => wireGuardPort(port + role, id))),
    ];
    return { own, format: spec.encapsulation.port === refusedPort ? [] : [spec.encapsulation.port] };
  };
  const property = fc.property(fc.array(fc.tuple(fc.nat(2), spec)), (edits) => {
    const links = ["a", "b", "c"].map((name) => aLink(name, {}, {}));
    const round = (order) => {
      for (const link of order) settle(link, links);
      return JSON.stringify(links);
    };
    for (const [index, edited] of edits) {
      links[index].spec = aLink("", edited).spec;
      round([links[index], ...links, ...links, ...links]);
      assert.equal(round(links), round(links));
      const all = links.flatMap(listeners);
      const ports = [...all.flatMap(({ own }) => own), ...new Set(all.flatMap(({ format }) => format))];
      assert.equal(new Set(ports).size, ports.length);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
