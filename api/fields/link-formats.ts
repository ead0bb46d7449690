/**
 * These are the schemas of an AeroLink's `encapsulation` and `neighborDiscovery`, which only the AERO protocol
 * has.
 */
import Type from "typebox";
import { DHCP_OPTION_TYPE } from "../../link/wire/dhcp/dhcpv6-nd.ts";
import { LINK_SECRETS } from "../names.ts";
import { flag, type Rule, rules } from "./common.ts";
import { encapsulationFields, FORMATS } from "./encapsulation.ts";
import { ENCAPSULATION_RULES } from "./encapsulation-rules.ts";

export const LinkEncapsulation = Type.Object(
  {
    type: Type.Optional(
      Type.Enum(["auto", "aero", ...FORMATS], {
        description:
          "The format. auto: on each path, the fastest that probes prove, of no tunnel, VXLAN and the link's own. aero: that of the link's protocol. Unset: the operator writes status.defaults.encapsulation here.",
      }),
    ),
    ...encapsulationFields(LINK_SECRETS),
  },
  {
    description:
      "How data is carried on direct paths, between nodes that can both use it. All else keeps the link's own format, so its secrets are no stand-in for encryption. It can be changed on a live link.",
    default: {},
    ...rules(...ENCAPSULATION_RULES, {
      rule: "!has(self.mpls) || !has(self.mpls.routes)",
      message: "mpls.routes is only for an AeroTunnel",
    }),
  },
);

export const NeighborDiscovery = Type.Object(
  {
    routeInformation: flag(
      "The exchange that finds a direct path to a pod does so for all of its prefixes, in both families (draft-templin-6man-rio-redirect-08). Unset: false.",
    ),
    dhcp: flag(
      "Nodes send DHCPv6 inside Router Solicitations (draft-templin-6man-dhcpv6-ndopt-06). Unset: false.",
    ),
    dhcpOptionType: Type.Optional(
      Type.Integer({
        description: `The type of that option, which IANA has not assigned. Unset: ${DHCP_OPTION_TYPE}.`,
        minimum: 64,
        maximum: 254,
        ...rules({ rule: "self != 253", message: "253 is taken by Aerolink's own options" }),
      }),
    ),
  },
  { description: "Extensions to the control messages of an AERO link." },
);

const HAS_FORMAT =
  "has(self.encapsulation) && has(self.encapsulation.type) && !(self.encapsulation.type in ['auto', 'aero'])";
const IS_OMNI = "has(self.protocol) && self.protocol == 'omni'";

/** These rules apply to the link's whole spec. */
export const FORMAT_RULES: readonly Rule[] = [
  {
    rule: `!(${HAS_FORMAT} && ${IS_OMNI})`,
    message: "an OMNI link has a format of its own, and takes no other encapsulation",
  },
  {
    rule: `!(${HAS_FORMAT} && has(self.encryption) && self.encryption != 'none')`,
    message: "encapsulation cannot go with encryption: inside WireGuard, no router would see the format",
  },
  { rule: `!(has(self.neighborDiscovery) && ${IS_OMNI})`, message: "neighborDiscovery is for AERO links" },
];
