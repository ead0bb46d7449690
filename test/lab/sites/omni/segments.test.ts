import assert from "node:assert/strict";
import { test } from "node:test";
import { peerClusters } from "../../../../lab/fixtures/peers.ts";
import { assertReaches, eventuallyReaches, fullSize, PORTS } from "../../support/link.ts";
import { c2, c3, capture, dropOnWire, lab, workspacesIn } from "../support.ts";

test("between two clusters' Relays, fragments travel as OAL in OAL", async (t) => {
  const [here, there] = await workspacesIn([c2, c3], t);
  const [[a], [b], unpeer] = await Promise.all([
    here.startPods([{ name: "a", node: "c2-n2" }]),
    there.startPods([{ name: "b", node: "c3-n1" }]),
    peerClusters(c2, c3),
  ]);
  t.after(unpeer);
  await dropOnWire(t, `udp sport ${PORTS.client} udp dport ${PORTS.client}`);
  const from = await a.network();
  await eventuallyReaches(from, b.address(6));
  const flags = ["-s", `${await fullSize(from, 6)}`];
  const echo = () => assertReaches(from, b.address(6), { flags });
  const packets = await capture(lab.host(b.node), echo, {
    fields: ["omni.next_header", "omni.checksum.status"],
  });
  const echoes = packets.filter(({ kind }) => kind.startsWith("echo"));
  assert.ok(echoes.length >= 6, `${echoes.length} echoes`);
  for (const { fields } of echoes)
    assert.deepEqual(
      [fields["omni.next_header"], fields["omni.checksum.status"]],
      [
        ["253", "41"],
        ["1", "1"],
      ],
    );
});
