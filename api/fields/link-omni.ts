/** This is the schema of an AeroLink's `spec.omni`. */
import Type, { type Static } from "typebox";
import { EXPERIMENTAL_NUMBER, SUGGESTED_ANYCAST } from "../../link/wire/omni/settings.ts";
import { MAX_PORT } from "../names.ts";
import { bounded, flag, linkName, MAX_CIDR_LENGTH, type Rule, rules } from "./common.ts";
import { NONZERO_DSCP_PATTERN } from "./traffic-class.ts";

/** A selector with ports takes two of a neighbor's rules, one for each direction. */
const MAX_TRAFFIC_SELECTORS = 8;
const MAX_COPIES = 4;

const TrafficSelector = Type.Object(
  {
    protocol: Type.Optional(
      Type.Enum(["TCP", "UDP", "SCTP", "ICMP", "ICMPv6"], { description: "Unset: any." }),
    ),
    port: bounded("At either end of a flow, so that replies match too. Unset: any.", 1, MAX_PORT),
    endPort: bounded("Makes a range, from port to this one.", 1, MAX_PORT),
    dscp: Type.Optional(
      Type.String({
        description: "Such as EF, AF41 or 10, in quotes. Unset: any.",
        maxLength: 4,
        pattern: `^(CS0|0|${NONZERO_DSCP_PATTERN})$`,
      }),
    ),
    underlays: Type.Array(linkName("The name of one of spec.underlays."), {
      description: "Where the traffic goes while that works. More than one needs copy.",
      minItems: 1,
      maxItems: MAX_COPIES,
      "x-kubernetes-list-type": "set",
    }),
    copy: flag("Sends each packet over all of the underlays, in user space. The receiver delivers it once."),
  },
  rules(
    {
      rule: "!has(self.port) || (has(self.protocol) && self.protocol in ['TCP', 'UDP', 'SCTP'])",
      message: "port needs protocol TCP, UDP or SCTP",
    },
    {
      rule: "!has(self.endPort) || (has(self.port) && self.endPort >= self.port)",
      message: "endPort needs a port that is no higher",
    },
    {
      rule: "(has(self.copy) && self.copy) == (size(self.underlays) > 1)",
      message: "copy needs two or more underlays, and they need copy",
    },
  ),
);

export const Omni = Type.Object(
  {
    bulk: flag(
      "Aerolink's extension: the kernel sends packets with no OAL checksum, and so keeps segmentation offload. It is used where both ends have it. Unset: false, the draft's format.",
    ),
    trafficSelectors: Type.Optional(
      Type.Array(TrafficSelector, {
        description:
          "Which traffic takes which underlays. The first that matches counts, before any DSCP preference.",
        maxItems: MAX_TRAFFIC_SELECTORS,
      }),
    ),
    packingDelayMs: bounded(
      "How long a small packet that user space carries waits for others, to share a super-packet with them. Unset: 0, it does not.",
      0,
      100,
    ),
    anycast: Type.Optional(
      Type.Object(
        {
          address: Type.String({
            description:
              "The IPv4 address, from which the IPv6 ones derive. The network must route it to the Servers' nodes.",
            default: SUGGESTED_ANYCAST,
            maxLength: 15,
            ...rules({
              rule: "isIP(self) && ip(self).family() == 4 && ip(self).isGlobalUnicast()",
              message: "must be a unicast IPv4 address",
            }),
          }),
        },
        { description: "Lets hosts find a Server with aeroctl join --anycast. Unset: off." },
      ),
    ),
    ulaPrefix: Type.Optional(
      Type.String({
        description:
          "The /64 of the OAL addresses: the domain's Global ID and the link's Subnet ID. Unset: derived from status.identity.",
        maxLength: MAX_CIDR_LENGTH,
        ...rules({
          rule: "isCIDR(self) && cidr(self) == cidr(self).masked() && self.matches('^[fF][dD][0-9a-fA-F]{2}:.*/64$') && !self.matches('^([^:]+:){3}[fF]{2}[^:]{2}:')",
          message: "must be a /64 in fd00::/8 whose Subnet ID is below ff00, such as fd12:3456:789a:1::/64",
        }),
      }),
    ),
    optionType: bounded(
      `The type of the OMNI option, which IANA has not assigned. Peers must have the same. Unset: ${EXPERIMENTAL_NUMBER}.`,
      64,
      254,
    ),
    protocolNumber: bounded(
      `The Next Header of OAL in OAL, likewise. Unset: ${EXPERIMENTAL_NUMBER}.`,
      146,
      254,
    ),
  },
  { description: "Settings of a link whose protocol is omni." },
);
export type Omni = Static<typeof Omni>;

/** These rules apply to the link's whole spec. */
export const OMNI_RULES: readonly Rule[] = [
  {
    rule: "!has(self.omni) || (has(self.protocol) && self.protocol == 'omni')",
    message: "omni needs protocol: omni",
  },
  {
    rule: "!has(self.omni) || !has(self.omni.trafficSelectors) || self.omni.trafficSelectors.all(s, s.underlays.all(name, has(self.underlays) && self.underlays.exists(u, u.name == name)))",
    message: "a traffic selector names an underlay that is not in underlays",
  },
];
