import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { buildRelayForward, parseRelayReply } from "../../../../../link/wire/dhcp/dhcpv6-relay.ts";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";

const leased = { prefix: parsePrefix("fd00:1::/64"), preferredSeconds: 3, validSeconds: 4 };

function relayed(relayType, type) {
  const associations = [{ id: 6, renewSeconds: 1, rebindSeconds: 2, prefixes: [leased] }];
  const bytes = buildRelayForward({
    linkAddress: parseAddress("fd00:1::"),
    peerAddress: parseAddress("fe80::1"),
    interfaceId: "default",
    subscriberId: "shop/web",
    message: { kind: "dhcp", type, transaction: 7, clientId: Buffer.of(1, 2), associations, aero: {} },
  });
  return bytes.fill(relayType, 0, 1);
}

test("only a server's message in a Relay-Reply is taken", () => {
  assert.deepEqual(parseRelayReply(relayed(13, "reply")).associations[0].prefixes, [leased]);
  assert.deepEqual(parseRelayReply(relayed(12, "reply")), { kind: "drop", reason: "unsupported" });
  assert.deepEqual(parseRelayReply(relayed(13, "request")), { kind: "drop", reason: "unexpected" });
});

test("a damaged Relay-Reply is parsed or dropped, and one that is cut short is dropped", () => {
  const { length } = relayed(13, "reply");
  const offset = fc.nat(length - 1);
  const property = fc.property(fc.array(fc.tuple(offset, fc.nat(255))), offset, (changes, end) => {
    const bytes = relayed(13, "reply");
    assert.equal(parseRelayReply(bytes.subarray(0, end)).kind, "drop");
    for (const [at, value] of changes) bytes[at] = value;
    assert.match(parseRelayReply(bytes).kind, /^(dhcp|drop)$/);
  });
  fc.assert(property, { seed: 1, numRuns: 2_000 });
});
