import assert from "node:assert/strict";
import { test } from "node:test";
import { UnderlaySocket } from "../../../../../link/underlay/ip/underlay-socket.ts";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";

isolateThisProcess();

function open(t, port) {
  const [datagrams, errors] = [[], []];
  const socket = new UnderlaySocket(port, {
    onDatagram: (it) => datagrams.push(it),
    onError: (peer) => errors.push(peer),
  });
  t.after(() => socket.close());
  return { socket, datagrams, errors };
}

for (const address of ["127.0.0.1", "::1"].map(parseAddress)) {
  const datagram = (port, text) => ({
    peer: { address, port },
    payload: Buffer.from(text),
    hopLimit: 7,
    trafficClass: 0xb9,
  });
  const send = ({ socket }, port, text) =>
    assert.ok(socket.send({ source: address }, { ...datagram(port, text), dontFragment: true }));

  test("datagrams keep their outer fields, and their bytes after later ones have come", async (t) => {
    const [a, b] = [open(t, 8060), open(t, 8061)];
    for (const text of ["first", "other"]) send(a, 8061, text);
    await eventually(() => assert.deepEqual(b.datagrams, [datagram(8060, "first"), datagram(8060, "other")]));
  });

  test("an ICMP error names its peer, and costs no datagram to or from another", async (t) => {
    const [a, b] = [open(t, 8060), open(t, 8061)];
    send(a, 8062, "to nobody");
    send(a, 8061, "there");
    await eventually(() => assert.deepEqual([a.errors, b.datagrams.length], [[{ address, port: 8062 }], 1]));
    send(b, 8060, "and back");
    await eventually(() => assert.equal(a.datagrams.length, 1));
  });
}

test("a port that is taken is named", (t) => {
  open(t, 8060);
  assert.throws(() => open(t, 8060), /UDP port 8060 is in use/);
});
