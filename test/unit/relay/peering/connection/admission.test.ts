import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import {
  formatToken,
  issueTicket,
  keyOfToken,
  newSecret,
  parseToken,
} from "../../../../../kube/settings/peer-token.ts";
import { admitCaller } from "../../../../../relay/peering/connection/admission.ts";
import { targetsOf } from "../../../../../relay/peering/connection/dialer.ts";
import { descriptionOf, keyOf } from "./support.ts";

const { identity, name, publicKeys } = descriptionOf("a");
const token = {
  identity,
  name,
  publicKeys,
  endpoints: ["192.0.2.1"],
  prefixes: [],
  encryption: "none",
  expires: 2e9,
  secret: newSecret(),
};
const invitation = { publicKey: keyOfToken(token).publicKey.text, expires: "2030-01-01T00:00:00Z" };
const peerWith = (spec, status = {}) => ({ metadata: { name: "p" }, spec, status: { realm: 1, ...status } });
const remote = (letter, ticket?, key = keyOf(letter)) => ({
  key,
  hello: { relay: 1, description: descriptionOf(letter), ticket },
});
const judge = (who, peers, now = "2029-01-01") => admitCaller(who, { identity, peers, now: new Date(now) });

test("a token admits its first bearer, whose other Relays follow, and nobody after", () => {
  const ticket = issueTicket(token, [keyOf("b")]);
  const { admission } = judge(remote("b", ticket), [peerWith({ invitation })]);
  const used = peerWith({ invitation }, { admission, remote: descriptionOf("b") });
  assert.deepEqual(judge(remote("b", ticket), [used], "2031-01-01"), { peer: used });
  assert.throws(() => judge(remote("c", issueTicket(token, [keyOf("c")])), [used]), { reason: "TokenUsed" });
  assert.throws(() => judge(remote("c", ticket), [used]), { reason: "UnknownKey" });
});

test("a ticket is worth nothing late, under another key, altered, or with its invitation gone", () => {
  const [ticket, peers] = [issueTicket(token, [keyOf("b")]), [peerWith({ invitation })]];
  assert.throws(() => judge(remote("b", ticket), peers, "2031-01-01"), { reason: "TokenExpired" });
  assert.throws(() => judge(remote("c", ticket), peers), { reason: "UnknownToken" });
  assert.throws(() => judge(remote("c", { ...ticket, publicKeys: [keyOf("c")] }), peers), {
    reason: "UnknownToken",
  });
  assert.throws(() => judge(remote("b", ticket), []), { reason: "UnknownToken" });
});

test("a peer cannot pass for us, for another peer, or for a new cluster", () => {
  const pinnedKeys = [keyOf("b")];
  const known = peerWith(
    { publicKeys: pinnedKeys },
    { admission: { pinnedKeys }, remote: descriptionOf("b") },
  );
  const other = peerWith({ publicKeys: [keyOf("c")] }, { remote: descriptionOf("c") });
  for (const [letter, reason] of [
    ["a", "AlreadyPeered"],
    ["c", "AlreadyPeered"],
    ["d", "WrongIdentity"],
  ])
    assert.throws(() => judge(remote(letter, undefined, keyOf("b")), [known, other]), { reason });
});

test("a rotated key is followed until the spec names other keys, and the old one is not taken", () => {
  const status = {
    admission: { pinnedKeys: [keyOf("b")] },
    remote: { ...descriptionOf("b"), publicKeys: [keyOf("e")] },
  };
  const [rotated, edited] = ["b", "f"].map((letter) => peerWith({ publicKeys: [keyOf(letter)] }, status));
  assert.equal(judge(remote("b", undefined, keyOf("e")), [rotated]).peer, rotated);
  assert.throws(() => judge(remote("b"), [rotated]), { reason: "UnknownKey" });
  assert.throws(() => judge(remote("b", undefined, keyOf("e")), [edited]), { reason: "UnknownKey" });
  assert.deepEqual(judge(remote("f"), [edited]).admission.pinnedKeys, [keyOf("f")]);
});

test("a token survives white space, and any cut gives an error that does not quote it", () => {
  const text = formatToken(token);
  assert.deepEqual(parseToken(` ${text}\n`), token);
  const cut = fc.property(fc.nat(text.length - 2), (length) => {
    assert.throws(
      () => parseToken(text.slice(0, length)),
      ({ message }) => /no token|damaged/.test(message) && message.length < 100,
    );
  });
  fc.assert(cut, { seed: 1, numRuns: 30 });
});

test("endpoints are dialled at their own port, or at 8069", () => {
  const endpoints = [
    "192.0.2.1",
    "192.0.2.1:9",
    "2001:db8::1",
    "[2001:db8::1]",
    "[2001:db8::1]:9",
    "a.example:9",
  ];
  assert.deepEqual(
    targetsOf({ spec: { endpoints } }).map(({ host, port }) => `${host} ${port}`),
    ["192.0.2.1 8069", "192.0.2.1 9", "2001:db8::1 8069", "2001:db8::1 8069", "2001:db8::1 9", "a.example 9"],
  );
});
