/** This is the schema of `spec.router`, which makes an AeroPeer an ordinary BGP router. */
import Type from "typebox";
import type { Rule } from "./common.ts";

const BGP_PORT = 179; // RFC 4271 §2
const FIRST_PRIVATE_ASN = 64_512; // RFC 6996 §5
const ASN = { minimum: 1, maximum: 4_294_967_294, format: "int64" };

/** Each router takes a BGP daemon in every Relay. */
export const MAX_ROUTERS_PER_LINK = 8;

export const Router = Type.Object(
  {
    asn: Type.Integer({ description: "The router's AS number.", ...ASN }),
    localASN: Type.Integer({
      description: "The AS number of every Relay, as the router sees it.",
      default: FIRST_PRIVATE_ASN,
      ...ASN,
    }),
    port: Type.Integer({
      description: "The router's TCP port.",
      default: BGP_PORT,
      minimum: 1,
      maximum: 65_535,
    }),
  },
  {
    description:
      "Makes the peer an ordinary BGP router, and not a cluster. endpoints then gives its address in each family. Relays dial it, announce the link's prefixes, and pass pods' traffic for acceptPrefixes to it, with the pods' own addresses.",
  },
);

/** These rules apply to an AeroPeer's whole spec. */
export const ROUTER_RULES: readonly Rule[] = [
  {
    rule: "!has(self.router) || (has(self.endpoints) && size(self.endpoints) in [1, 2] && self.endpoints.all(e, isIP(e)) && (size(self.endpoints) == 1 || ip(self.endpoints[0]).family() != ip(self.endpoints[1]).family()))",
    message:
      "a router needs one address, or one of each family, with no port; give each router an AeroPeer of its own",
    fieldPath: ".endpoints",
  },
  {
    rule: "!has(self.router) || !(has(self.publicKeys) || has(self.invitation) || has(self.ticket) || self.transit)",
    message: "publicKeys, invitation, ticket and transit are for clusters, and a router takes none of them",
  },
  {
    rule: "has(self.router) == has(oldSelf.router)",
    message: "a cluster cannot become a router, or a router a cluster; delete the AeroPeer and make another",
  },
];
