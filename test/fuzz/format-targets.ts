/** The tunnel family's parsers, each through a tunnel's end, which must neither throw nor let a stray packet out. */
import assert from "node:assert/strict";
import { contains, parsePrefix } from "../../link/wire/ip/address.ts";
import { checksum } from "../../link/wire/ip/checksum.ts";
import { buildTooBig } from "../../link/wire/ip/icmp-error.ts";
import { parseIp } from "../../link/wire/ip/ip.ts";
import { buildRouteInformation, parseRouteInformation } from "../../link/wire/nd/route-information.ts";
import { FORMATS } from "../unit/link/encap/formats.ts";
import { frameOf } from "../unit/link/protocol/simulation/frames.ts";
import { innerPacket, Pair } from "../unit/link/protocol/tunnel/pair.ts";

const HOSTS = { kind: "hosts", locators: parsePrefix("192.0.2.0/24"), prefix: parsePrefix("fd00::/64") };
/** With no secret and no checks, so that changes reach what lies behind them. */
const OPEN = [
  { type: "gue", fragmentation: "header" },
  { type: "gre-in-udp", fragmentation: "header" },
];
const pairs = [...FORMATS, ...OPEN].map((format) => new Pair(format));
for (const type of ["seal", "ip-in-ip"]) {
  const pair = new Pair({ type }, { far: { far: HOSTS } });
  pair.identities[0].far = { kind: "routers", addresses: [pair.addresses[1]] };
  if (type === "seal") pair.restart(0);
  pairs.push(pair);
}
for (const pair of pairs) for (const packet of [innerPacket(4, 60), innerPacket(6, 1480)]) pair.send(packet);
const framesOf = (pair) =>
  pair.ends[0].sent
    .map(parseIp)
    .filter((it) => !it.ipv4Fragment)
    .slice(0, 3)
    .map((packet) => frameOf({ packet }));
const models = pairs.map((pair) => framesOf(pair)[0]);

/** The first byte chooses the format. */
function throughPairs(seedsOf, act) {
  return {
    seeds: pairs.flatMap((pair, index) =>
      seedsOf(pair).map((seed) => Buffer.concat([Buffer.of(index), seed])),
    ),
    check(bytes) {
      const index = (bytes[0] ?? 0) % pairs.length;
      const pair = pairs[index];
      for (const end of pair.ends) Object.assign(end, { sent: [], delivered: [] });
      act(pair, bytes.subarray(1), models[index]);
      pair.net.run(5);
      const { tunnel, delivered } = pair.ends[1];
      for (const { source } of delivered.map(parseIp))
        assert.ok(tunnel.ranges.sources.some((range) => contains(range, source)));
    },
  };
}

export const FORMAT_TARGETS = {
  formats: throughPairs(
    (pair) => framesOf(pair).map(({ payload }) => payload),
    (pair, payload, model) => pair.run(1, (now, tunnel) => tunnel.receive(now, { ...model, payload })),
  ),
  "tunnel-errors": throughPairs(
    (pair) => [parseIp(buildTooBig(pair.addresses[1], 1300, false, parseIp(pair.ends[0].sent[0]))).payload],
    (pair, message) => {
      if (message.length >= 4) message.fill(0, 2, 4).writeUInt16BE(checksum(message), 2);
      pair.run(0, (now, tunnel) => tunnel.hear(now, 4, message));
    },
  ),
  "route-information": {
    seeds: [
      buildRouteInformation({ prefix: parsePrefix("10.0.0.0/24"), lifetimeSeconds: 30, generation: 7 }),
    ],
    check(bytes) {
      // An option comes in whole units.
      const route = parseRouteInformation(bytes.subarray(0, bytes.length & ~7));
      if (route) assert.deepEqual(parseRouteInformation(buildRouteInformation(route)), route);
    },
  },
};
