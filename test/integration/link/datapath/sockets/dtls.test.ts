/** DTLS by the addon, between two ends of a tunnel in virtual time. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { openDtls } from "../../../../../link/datapath/sockets/dtls.ts";
import { secret } from "../../../../unit/link/encap/formats.ts";
import { innerPacket, Pair } from "../../../../unit/link/protocol/tunnel/pair.ts";

const PACKET = innerPacket(6, 1300);

/** The first packets are lost to the handshake. */
function carries(pair, side = 0) {
  for (let tries = 0; tries < 10; tries++) {
    if (pair.send(PACKET, side).some((it) => it.equals(PACKET))) return true;
    pair.net.run(300);
  }
  return false;
}

for (const type of ["ip-in-udp", "gre-in-udp", "mpls-in-udp", "gue"]) {
  const format = { type, port: 4000, dtls: true, secret };

  test(`${type}: nothing shows, and what is changed or sent again is refused`, () => {
    const pair = new Pair(format, { openDtls });
    assert.ok(carries(pair) && carries(pair, 1));
    const { sent } = pair.ends[0];
    assert.ok(!sent.some((packet) => packet.includes("1300;1300;")));
    assert.ok(sent.at(-1).length <= PACKET.length + pair.ends[0].tunnel.onlyPath.overhead);
    Object.assign(pair.ends[1], { drops: {}, delivered: [] });
    pair.arrive(1, sent.at(-1));
    pair.loses = () => true;
    pair.send(PACKET);
    pair.arrive(1, Buffer.from(sent.at(-1)).fill(0, 500, 508));
    assert.deepEqual([pair.ends[1].drops, pair.ends[1].delivered], [{ bad_signature: 2 }, []]);
  });

  test(`${type}: either end can restart, and both can call at once`, () => {
    const pair = new Pair(format, { openDtls });
    for (const side of [0, 1]) pair.run(side, (now, tunnel) => tunnel.send(now, PACKET));
    assert.ok(carries(pair));
    for (const [restarted, sender] of [
      [0, 0],
      [0, 1],
      [1, 0],
      [1, 1],
    ]) {
      pair.restart(restarted);
      assert.ok(carries(pair, sender) && carries(pair, 1 - sender), `after ${restarted}, from ${sender}`);
    }
  });
}

test("GUE's fragments are each a record", () => {
  const pair = new Pair({ type: "gue", dtls: true, fragmentation: "header", secret }, { openDtls });
  assert.ok(carries(pair));
  assert.deepEqual(pair.send(innerPacket(4, 9000)), [innerPacket(4, 9000)]);
});

test("ends with different keys carry nothing", () => {
  const format = { type: "gre-in-udp", dtls: true, secret };
  const pair = new Pair(format, {
    openDtls,
    far: { encapsulation: { ...format, secret: Buffer.alloc(32) } },
  });
  assert.ok(!carries(pair) && !carries(pair, 1));
  assert.ok(pair.ends[0].drops.no_session >= 10);
});
