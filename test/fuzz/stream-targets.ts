/** The parsers of what the kernel, GoBGP and a peer's Relay send over their sockets. */
import { buildPath, parsePeerPath } from "../../link/bgp/gobgp/paths.ts";
import * as addresses from "../../link/datapath/netlink/addresses.ts";
import * as links from "../../link/datapath/netlink/links.ts";
import { buildRequest, parseReply, RTM } from "../../link/datapath/netlink/message.ts";
import * as neighbors from "../../link/datapath/netlink/neighbors.ts";
import * as routes from "../../link/datapath/netlink/routes.ts";
import * as rules from "../../link/datapath/netlink/rules.ts";
import { parsePrefix } from "../../link/wire/ip/address.ts";
import { frameLength, parseFrame } from "../../relay/peering/connection/channel.ts";
import { attempt } from "./text-targets.ts";

const PREFIX = parsePrefix("fd00:aa::/64");
const { address } = PREFIX;
/** The kernel's answers have the layouts of these requests. */
const NETLINK_SAMPLES = [
  [RTM.NEWLINK, "create", links.encodeVeth({ name: "a", mtu: 1500, peer: { name: "b" } })],
  [RTM.NEWADDR, "replace", addresses.encodeNew({ ifindex: 1, address, length: 64 })],
  [RTM.NEWNEIGH, "replace", neighbors.encode({ ifindex: 1, address, mac: Buffer.alloc(6) })],
  [
    RTM.NEWROUTE,
    "replace",
    routes.encodeNew({ destination: PREFIX, ifindex: 1, gateway: address, metric: 1, protocol: 174 }),
  ],
  [RTM.NEWRULE, "create", rules.encode({ priority: 1, source: PREFIX, mark: 1, table: 9, protocol: 174 })],
].map(([type, mode, parts]) => buildRequest({ type, mode, parts }, 1));
const NETLINK_PARSERS = [
  links.parseLink,
  addresses.parseInterfaceAddress,
  neighbors.parsePermanentNeighbor,
  routes.parseRoute,
  routes.parseNextHop,
  rules.parseRule,
];

/** The kernel cuts no message short, so it is enough that a read past the end of one is refused. */
function withinBounds(parse, bytes) {
  try {
    return parse(bytes);
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
  }
}

export const STREAM_TARGETS = {
  netlink: {
    // The last has a length that 32-bit arithmetic would round to nothing.
    seeds: [...NETLINK_SAMPLES, Buffer.alloc(16, 0xff)],
    check(bytes) {
      for (const payload of withinBounds(parseReply, bytes)?.payloads ?? [])
        for (const parse of NETLINK_PARSERS) withinBounds(parse, payload);
    },
  },
  "bgp-path": {
    seeds: ["fd00:aa::", "10.244.0.9", "::ffff:10.0.0.0"].map((text) =>
      Buffer.concat([Buffer.of(32), Buffer.from(text)]),
    ),
    check(bytes) {
      const nlri = { prefix: { prefixLen: bytes[0], prefix: bytes.toString("utf8", 1) } };
      parsePeerPath({ ...buildPath(1, { prefix: PREFIX, generation: 1 }, false), sourceAsn: 1, nlri });
    },
  },
  "peer-frame": {
    seeds: ["\x00\x00\x00\x02hi", '\x01\x00\x00\x11{"type":"synced"}'],
    check(bytes) {
      const length = attempt(frameLength, bytes);
      if (length <= bytes.length) attempt(parseFrame, bytes[0], bytes.subarray(4, length));
    },
  },
};
