import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import {
  buildIntroduction,
  MAX_CONTACTS,
  parseIntroduction,
} from "../../../../../link/underlay/wireguard/introduction.ts";
import { nodeId } from "../../../../../link/wire/aero/identity.ts";
import { contains } from "../../../../../link/wire/ip/address.ts";
import { INNER_PREFIX, innerAddress } from "../../../../../link/wire/wireguard-addressing.ts";

const SEEDED = { seed: 1, numRuns: 300 };
const endpoint = fc.record({
  address: fc.bigInt({ min: 1n << 48n, max: (1n << 128n) - 1n }),
  port: fc.integer({ min: 1, max: 65_535 }),
});
const contact = fc.record({
  underlay: fc.nat(255),
  key: fc.uint8Array({ minLength: 32, maxLength: 32 }).map((bytes) => Buffer.from(bytes).toString("base64")),
  endpoints: fc.array(endpoint, { maxLength: 5 }),
});

test("an introduction fits a Predirect, and keeps each contact's key and likeliest endpoints", () => {
  fc.assert(
    fc.property(fc.array(contact, { maxLength: 8 }), (contacts) => {
      const bytes = buildIntroduction(contacts);
      const parsed = parseIntroduction(bytes);
      assert.ok(bytes.length <= 256);
      assert.equal(parsed.length, Math.min(contacts.length, MAX_CONTACTS));
      for (const [index, { underlay, key, endpoints }] of parsed.entries()) {
        const given = contacts[index];
        assert.deepEqual([underlay, key], [given.underlay, given.key]);
        assert.ok(endpoints.length >= Math.min(given.endpoints.length, 1));
        assert.deepEqual(endpoints, structuredClone(given.endpoints.slice(0, endpoints.length)));
      }
    }),
    SEEDED,
  );
});

test("damaged bytes are refused, or mean exactly what they say", () => {
  fc.assert(
    fc.property(contact, fc.nat(), fc.nat(255), fc.nat(3), (one, at, value, cut) => {
      const whole = buildIntroduction([one]);
      whole[at % whole.length] = value;
      const bytes = whole.subarray(0, whole.length - cut);
      const parsed = parseIntroduction(bytes);
      if (parsed) assert.deepEqual(buildIntroduction(parsed), bytes);
    }),
    SEEDED,
  );
});

test("an endpoint that wg would refuse, and with it the other peers of its command, is malformed", () => {
  const key = Buffer.alloc(32, 1).toString("base64");
  for (const bad of [
    { address: 1n, port: 0 },
    { address: 0n, port: 1 },
  ])
    assert.equal(parseIntroduction(buildIntroduction([{ underlay: 0, key, endpoints: [bad] }])), undefined);
});

test("each node has its own inner address on each underlay", () => {
  const nodes = ["a", "b"].flatMap((link) => [1, 2].map((id) => nodeId(link, "server", id)));
  const addresses = nodes.flatMap((id) => [0, 1, 255].map((underlay) => innerAddress(id, underlay)));
  assert.equal(new Set(addresses).size, 12);
  assert.ok(addresses.every((address) => contains(INNER_PREFIX, address)));
});
