import assert from "node:assert/strict";
import { test } from "node:test";
import { ProbePieces } from "../../../../../link/protocol/paths/probe-pieces.ts";
import {
  buildPiece,
  PIECE_KINDS,
  parsePiece,
  RANDOM_BYTES,
} from "../../../../../link/wire/encap/form-probe.ts";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { checksum, pseudoHeaderSum } from "../../../../../link/wire/ip/checksum.ts";
import { parseIp } from "../../../../../link/wire/ip/ip.ts";
import { Underlay } from "../../protocol/simulation/underlay.ts";

const ENDS = [
  ["10.244.0.1", "10.244.0.2"],
  ["fd00:1::1", "fd00:2::1"],
].map((pair) => ({ source: parseAddress(pair[0]), destination: parseAddress(pair[1]) }));

test("each piece is sound TCP or UDP, reads back, and is refused once it is cut or damaged", () => {
  const random = new Underlay(7);
  for (let round = 0; round < 300; round++) {
    const index = round % PIECE_KINDS.length;
    const piece = { nonce: random.randomBytes(6), index, count: PIECE_KINDS.length };
    const packet = parseIp(
      buildPiece(ENDS[round % 2], PIECE_KINDS[index], piece, random.randomBytes(RANDOM_BYTES)),
    );
    const { payload } = packet;
    assert.equal(checksum(payload, pseudoHeaderSum(packet, payload.length)), 0);
    assert.ok(payload.readUInt16BE(0) > 0 && payload.readUInt16BE(2) > 0);
    assert.deepEqual(parsePiece(packet), piece);
    assert.equal(parsePiece({ ...packet, hopLimit: 64 }), undefined);
    assert.equal(parsePiece({ ...packet, payload: payload.subarray(0, round % payload.length) }), undefined);
    payload[payload.length - 7] = 4 + (round % 250);
    assert.equal(parsePiece(packet), undefined);
  }
});

test("a probe is answered once all of its pieces have come, and a flood of them only so often", () => {
  const pieces = new ProbePieces();
  const nonce = Buffer.alloc(6);
  assert.deepEqual(
    [2, 2, 0, 1, 1].map((index) => pieces.add(1_000, { nonce, index, count: 3 })),
    [false, false, false, true, false],
  );
  const flood = Array.from({ length: 500 }, () =>
    pieces.add(9_000, { nonce: Buffer.alloc(6, 1), index: 0, count: 1 }),
  );
  assert.equal(flood.filter(Boolean).length, 64);
});
