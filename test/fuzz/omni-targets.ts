/** OMNI's parsers and roles, as in packet-targets.ts. */
import assert from "node:assert/strict";
import { parseAddress } from "../../link/wire/ip/address.ts";
import { omniDialect } from "../../link/wire/omni/dialect.ts";
import {
  answerDiscovery,
  buildDiscovery,
  parseDiscoveryAnswer,
} from "../../link/wire/omni/messages/discovery.ts";
import { buildCarrier, parseCarrier } from "../../link/wire/omni/oal/carrier.ts";
import { addTrailer, TRAILER_BYTES } from "../../link/wire/omni/oal/checksum.ts";
import { parseAtomic, unpack } from "../../link/wire/omni/oal/oal-packet.ts";
import { defaultOmniSettings } from "../../link/wire/omni/settings.ts";
import { mend } from "../unit/link/wire/mutation.ts";
import { busyLink, ofPackets, rolesOf } from "./packet-targets.ts";

const SETTINGS = { ...defaultOmniSettings("link"), anycast: parseAddress("192.88.99.100") };
const DIALECT = omniDialect(SETTINGS);
const RANDOM = Buffer.alloc(14, 5);
const SERVER = { id: 1, address: parseAddress("192.0.2.1"), servicePrefixes: [] };
const answerTo = (bytes) => answerDiscovery(bytes, { address: SERVER.address, port: 1 }, SERVER, SETTINGS);
const QUESTION = buildDiscovery(SETTINGS.anycast, RANDOM);

const [plain, signed] = ["none", "required"].map((authentication) => busyLink(authentication, { omni: {} }));
const CARRIERS = [...plain.samples, ...signed.samples].map(({ payload }) => payload);

/** Under a full header, gives the packet and the OAL packet their lengths and checksums. */
function mendCarrier(bytes) {
  if (bytes[0] >> 4 !== 6 || bytes.length < 40) return;
  bytes.writeUInt16BE(bytes.length - 40, 4);
  const carrier = parseCarrier(bytes);
  if (carrier.kind === "drop" || carrier.data.length < TRAILER_BYTES) return;
  const packet = carrier.data.subarray(0, -TRAILER_BYTES);
  mend(packet);
  addTrailer(carrier, packet).copy(carrier.data);
}

export const OMNI_TARGETS = {
  "omni-carrier": {
    seeds: CARRIERS,
    check(bytes) {
      DIALECT.classify(bytes);
      const carrier = parseCarrier(bytes);
      if (carrier.kind === "drop") return;
      assert.deepEqual(parseCarrier(buildCarrier(carrier)), carrier);
      unpack(carrier.nextHeader, carrier.data.subarray(0, -TRAILER_BYTES));
    },
  },
  "omni-control": {
    seeds: CARRIERS.map(parseAtomic).flatMap(({ bytes }) => (bytes ? [bytes] : [])),
    check: ofPackets((packet) => DIALECT.parse(DIALECT.removeSignature(packet).packet ?? packet)),
  },
  "omni-discovery": {
    seeds: [QUESTION, answerTo(QUESTION)],
    check(bytes) {
      mendCarrier(bytes);
      parseDiscoveryAnswer(bytes, RANDOM);
      assert.ok((answerTo(bytes)?.length ?? 0) <= bytes.length, "the answer is longer than the question");
    },
  },
  "omni-roles": rolesOf(plain, mendCarrier),
  "signed-omni-roles": rolesOf(signed, mendCarrier),
};
