import assert from "node:assert/strict";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { pino } from "pino";
import { PeerSpeaker } from "../../../../link/bgp/peer-speaker.ts";
import { asnOf, routerIdOf } from "../../../../link/bgp/peering.ts";
import { parsePrefix } from "../../../../link/wire/ip/address.ts";
import { eventually } from "../../../support/eventually.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess();

test("two daemons share a loopback port, and exchange routes over the bytes that we carry", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "peers-"));
  const [one, two] = [1, 2].map((id) => {
    const identity = { asn: asnOf(id), routerId: routerIdOf(id) };
    return new PeerSpeaker({
      ...identity,
      port: 8068,
      socket: join(folder, `${id}.sock`),
      log: pino({ level: "silent" }),
    });
  });
  t.after(async () => {
    await Promise.all([one.stop(), two.stop()]);
    rmSync(folder, { recursive: true });
  });
  const routes = [
    { prefix: parsePrefix("10.1.0.0/16"), generation: 3, asPath: [] },
    { prefix: parsePrefix("fd01::/40"), generation: 4, asPath: [asnOf(9)] },
  ];
  for (const route of routes) one.announce(route.prefix, route);

  const heard = [];
  const [near, far] = await Promise.all([
    one.open(asnOf(2), { onEstablished() {}, onRoute: () => assert.fail("a route came back") }),
    two.open(asnOf(1), { onEstablished() {}, onRoute: (route) => heard.push(route) }),
  ]);
  for (const socket of [near, far]) socket.on("error", () => {});
  near.pipe(far).pipe(near);
  const expected = routes.map((route) => ({ ...route, asPath: [asnOf(1), ...route.asPath] }));
  await eventually(() =>
    assert.deepEqual(
      heard.toSorted((a, b) => a.generation - b.generation),
      expected,
    ),
  );
});
