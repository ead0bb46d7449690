import assert from "node:assert/strict";
import { after, test } from "node:test";
import { AERO_LINKS } from "../../../api/kinds.ts";
import { ApiServer } from "../../support/cluster/api-server.ts";

const server = await ApiServer.start();
after(() => server.stop());

const create = (underlays) =>
  server.admin.create(AERO_LINKS, { metadata: { name: "link" }, spec: { underlays } });
const wired = { name: "wired", interface: "eth0" };

test("a bad underlay is rejected with the cause", async () => {
  for (const [underlays, cause] of [
    [[{ name: "wired" }], /needs an interface, a cidr or both/],
    [[wired, wired], /Duplicate value/],
    [[{ ...wired, interface: "eth0; reboot" }], /underlays\[0\].interface/],
    [[{ ...wired, cidr: "10.9.0.1/16" }], /host bits/],
    [[{ ...wired, preferences: { EF: "best" } }], /supported values: "deprecated"/],
    [[{ ...wired, preferences: { 64: "low" } }], /each key must be default, EF/],
    [Array.from({ length: 9 }, (_, index) => ({ ...wired, name: `u${index}` })), /at most 8/],
  ])
    await assert.rejects(create(underlays), cause);
});

test("underlays are taken by interface, by range, and with preferences by name or number", async () => {
  const underlays = [
    wired,
    { name: "radio", cidr: "fd00::/64", preferences: { default: "low", EF: "high", 63: "medium" } },
  ];
  assert.deepEqual((await create(underlays)).spec.underlays, underlays);
});
