import assert from "node:assert/strict";
import { test } from "node:test";
import { findMismatch } from "../../../../operator/peers/conditions.ts";

for (const [ours, remote, reason] of [
  ["omni", undefined, undefined],
  ["omni", { protocol: "omni" }, undefined],
  ["aero", { protocol: "omni" }, "ProtocolMismatch"],
  // A peer that names no protocol knows only AERO.
  ["omni", {}, "ProtocolMismatch"],
  ["aero", {}, undefined],
  ["aero", { encryption: "wireguard" }, "EncryptionMismatch"],
]) {
  test(`an ${ours} link and a peer with ${JSON.stringify(remote)}: ${reason ?? "no mismatch"}`, () => {
    const link = { spec: { protocol: ours, encryption: "none" } };
    assert.equal(findMismatch({ status: { remote } }, link)?.reason, reason);
  });
}
