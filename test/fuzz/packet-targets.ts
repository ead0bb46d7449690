/** The parsers of bytes. None may throw, and what one accepts must survive being built and parsed again. */
import assert from "node:assert/strict";
import { flowHash } from "../../link/core/flow-hash.ts";
import { buildIntroduction, parseIntroduction } from "../../link/underlay/wireguard/introduction.ts";
import { keyOffer, verifyKeyOffer } from "../../link/underlay/wireguard/key-offer.ts";
import { buildFragments, parseAeroPayload } from "../../link/wire/aero/aero-header.ts";
import { classify } from "../../link/wire/aero/classify.ts";
import { parseControl } from "../../link/wire/aero/control.ts";
import { buildCredential, parseCredential } from "../../link/wire/aero/credential.ts";
import { buildGroupMessage } from "../../link/wire/aero/group-message.ts";
import { buildAgreement, parseAgreement } from "../../link/wire/aero/mac.ts";
import { removeSignature } from "../../link/wire/aero/signature.ts";
import { parseDhcpBody } from "../../link/wire/dhcp/dhcpv6.ts";
import { parseRelayReply } from "../../link/wire/dhcp/dhcpv6-relay.ts";
import { innerSource } from "../../link/wire/inner-source.ts";
import { parseAddress } from "../../link/wire/ip/address.ts";
import { buildIp, PROTOCOL, parseIp, parseQuotedIp } from "../../link/wire/ip/ip.ts";
import { parseMembership } from "../../link/wire/ip/membership.ts";
import { finishChecksum, segmentTcp } from "../../link/wire/ip/offload.ts";
import { buildNd } from "../../link/wire/nd/nd.ts";
import { parseHostMessage } from "../../link/wire/nd/router-discovery.ts";
import { buildOption } from "../../link/wire/tlv.ts";
import { Link } from "../unit/link/protocol/simulation/link.ts";
import { messageIn } from "../unit/link/protocol/simulation/underlay.ts";
import { mend } from "../unit/link/wire/mutation.ts";

const hex = (text) => Buffer.from(text, "hex");
const ENDPOINT = { address: parseAddress("192.0.2.1"), port: 8061 };
const CONTACT = { underlay: 0, key: Buffer.alloc(32, 7).toString("base64"), endpoints: [ENDPOINT] };
const ENDS = { source: parseAddress("fe80::2"), destination: parseAddress("ff02::2") };
const fromGuest = (protocol, payload) =>
  buildIp({ ...ENDS, family: 6, protocol, hopLimit: 255, trafficClass: 0 }, payload);

/** A link, and one datagram of each kind that it has carried. */
export function busyLink(authentication, options = {}) {
  const link = new Link({
    ...options,
    authentication,
    clients: 3,
    serversPerClient: 1,
    multicast: { underlayNetworks: [] },
  });
  const { datagrams, stop } = link.net.capture(() => true);
  const [a, b, c] = link.addPods();
  for (const family of [4, 6]) {
    for (const size of [100, 1500]) link.flow(a, b, { family, count: 2, size });
    link.flow(b, { ...a, [family]: a[family] + (family === 4 ? 9n : 9n << 64n) }, { family, count: 1 });
  }
  c.client.release(c.holder);
  link.net.run(1_000);
  stop();
  const kindOf = (datagram) => {
    const { kind = datagram.payload[0], type, options } = messageIn(datagram) ?? {};
    return [kind, type, options?.agreement?.[0], datagram.from.port, datagram.to.port].join();
  };
  return { link, samples: [...new Map(datagrams.map((each) => [kindOf(each), each])).values()] };
}

const plain = busyLink("none");
const signed = busyLink("required");
const extended = busyLink("none", { neighborDiscovery: { routeInformation: true, dhcp: true } });
const GROUP_NEWS = buildGroupMessage({
  kind: "groups",
  ...ENDS,
  updates: [{ verb: "prune", group: parseAddress("ff05::7") }],
});
const PACKETS = [
  GROUP_NEWS,
  ...[plain, signed, extended].flatMap(({ samples }) => samples).map(({ payload }) => payload),
];
const DHCP_BODIES = PACKETS.map(parseIp)
  .filter(({ protocol }) => protocol === PROTOCOL.udp)
  .map(({ payload }) => payload.subarray(8));

/** As it is, and with lengths and checksums that let it reach the inner parsers. */
export const ofPackets = (check) => (bytes) => {
  const mended = Buffer.from(bytes);
  mend(mended);
  for (const packet of [parseIp(bytes), parseIp(mended)]) if (packet.kind === "ip") check(packet);
};

function checkControl(packet) {
  const unsigned = removeSignature(packet).packet ?? packet;
  const message = parseControl(unsigned);
  const build = { solicitation: buildNd, advertisement: buildNd, groups: buildGroupMessage }[message?.kind];
  if (build && message.updates?.length !== 0)
    assert.equal(parseControl(parseIp(build(message))).kind, message.kind);
}

/** The first two bytes choose the sender and the receiver. Time passes, so that timers meet what was taken in. */
export function rolesOf({ link, samples }, repair = mend) {
  const { nodes, net } = link;
  const indexOf = (endpoint) => nodes.findIndex((node) => node.isAt(endpoint));
  return {
    seeds: samples.map(({ from, to, payload }) =>
      Buffer.concat([Buffer.of(indexOf(from), indexOf(to)), payload]),
    ),
    check(bytes) {
      const [from, to] = [bytes[0] ?? 0, bytes[1] ?? 0].map((index) => nodes[index % nodes.length]);
      const payload = bytes.subarray(2);
      repair(payload);
      to.run((role, now) =>
        role.receive(now, { underlay: 0, peer: from.endpoint, payload, hopLimit: 9, trafficClass: 0 }),
      );
      net.run(5);
      for (const client of link.clients) client.delivered = [];
    },
  };
}

export const PACKET_TARGETS = {
  ip: {
    seeds: [...PACKETS, fromGuest(PROTOCOL.tcp, Buffer.alloc(200, 0x50))],
    check(bytes) {
      classify(bytes);
      for (const protocol of ["aero", "omni"]) innerSource(protocol, bytes);
      parseQuotedIp(bytes);
      ofPackets((packet) => {
        flowHash(packet);
        finishChecksum(packet);
        for (const segment of segmentTcp(packet, 160) ?? []) assert.ok(parseIp(segment).bytes.length <= 160);
      })(bytes);
    },
  },
  "aero-header": {
    seeds: [...buildFragments(PACKETS[0], 7, 40), hex("0a29000060")],
    check: (bytes) => parseAeroPayload(bytes, ENDPOINT, ENDPOINT),
  },
  control: { seeds: PACKETS, check: ofPackets(checkControl) },
  dhcpv6: { seeds: DHCP_BODIES, check: parseDhcpBody },
  "dhcpv6-relay": {
    seeds: DHCP_BODIES.map((body) => Buffer.concat([Buffer.of(13), Buffer.alloc(33), buildOption(9, body)])),
    check: parseRelayReply,
  },
  membership: {
    seeds: [
      "46c0002c000040000102f9f40a000001e0000016940400002200dbe60000000105000001e80102030a090909",
      "46c00020000040000102e9110a000001ef010204940400001600f8f9ef010204",
      "6000000000240001fe80000000000000a0a9cefffe135bdaff0200000000000000000000000000163a000502000001008f00a6690000000104000000ff050000000000000000000000000007",
    ].map(hex),
    check: ofPackets(parseMembership),
  },
  "router-discovery": {
    seeds: ["85000000000000000101020000000001", `8700000000000000fd${"00".repeat(15)}`].map((text) =>
      fromGuest(PROTOCOL.icmpv6, hex(text)),
    ),
    check: ofPackets(parseHostMessage),
  },
  credential: {
    seeds: [
      buildCredential({
        enrolment: "01".repeat(8),
        epoch: "02".repeat(8),
        keys: [Buffer.alloc(32, 3), Buffer.alloc(32, 4)],
      }),
    ],
    check(bytes) {
      const credential = parseCredential(bytes);
      if (credential) assert.deepEqual(parseCredential(buildCredential(credential)), credential);
    },
  },
  agreement: {
    seeds: [1, 2, 3].map((step) => Buffer.alloc(step === 1 ? 33 : 65, step)),
    check(bytes) {
      const agreement = parseAgreement(bytes);
      if (agreement) assert.deepEqual(buildAgreement(agreement), bytes);
    },
  },
  introduction: {
    seeds: [buildIntroduction([CONTACT, CONTACT])],
    check(bytes) {
      const contacts = parseIntroduction(bytes);
      if (contacts) assert.equal(parseIntroduction(buildIntroduction(contacts)).length, contacts.length);
    },
  },
  "key-offer": {
    seeds: [buildNd(keyOffer("offer", CONTACT)), ...PACKETS],
    check: ofPackets(({ bytes }) => {
      const { kind } = verifyKeyOffer(signed.link.clients[0].role.authenticator, bytes);
      assert.ok(kind !== "offer" && kind !== "answer", "an offer that nobody signed was taken");
    }),
  },
  roles: rolesOf(plain),
  "signed-roles": rolesOf(signed),
  "extended-roles": rolesOf(extended),
};
