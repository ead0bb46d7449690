/** These are the fields of AeroLink and AeroClient that describe underlays, the networks that join the nodes. */
import Type, { type Static } from "typebox";
import { MAX_UNDERLAYS } from "../../link/wire/underlay-spec.ts";
import { addresses, cidr, linkName, rules } from "./common.ts";
import { NONZERO_DSCP_PATTERN } from "./traffic-class.ts";

/** Each one's index is its value in draft-templin-aerolink-55 §3.4. */
export const PREFERENCES = ["deprecated", "low", "medium", "high"] as const;
export type Preference = (typeof PREFERENCES)[number];
const MAX_CLASSES = 32;

const name = linkName("The underlay's name.");

const UnderlaySpec = Type.Object(
  {
    name,
    interface: Type.Optional(
      Type.String({
        description: "The name of its interface on every node.",
        maxLength: 15,
        pattern: "^[!-.0-9;-~]+$",
      }),
    ),
    cidr: Type.Optional(
      cidr("A range that holds each node's address on it, whatever the interface is called."),
    ),
    preferences: Type.Optional(
      Type.Unsafe<Record<string, Preference>>({
        type: "object",
        description:
          "How much each DSCP, such as EF, AF41 or 10, likes it: high, medium, low or deprecated. The key default stands for DSCP 0 and all that are not listed. Unset: medium.",
        maxProperties: MAX_CLASSES,
        additionalProperties: { type: "string", enum: PREFERENCES },
        ...rules({
          rule: `self.all(key, key.matches('^(default|${NONZERO_DSCP_PATTERN})$'))`,
          message: "each key must be default, EF, VA, LE, CS1 to CS7, AF11 to AF43, or a number from 1 to 63",
        }),
      }),
    ),
  },
  rules({ rule: "has(self.interface) || has(self.cidr)", message: "needs an interface, a cidr or both" }),
);

export const UnderlaySpecs = Type.Array(UnderlaySpec, {
  description:
    "The networks that join the nodes. Each node uses all that it has. Unset: the interface that holds the node's address.",
  maxItems: MAX_UNDERLAYS,
  "x-kubernetes-list-type": "map",
  "x-kubernetes-list-map-keys": ["name"],
});

export const UnderlayIds = Type.Array(
  Type.Object({
    name,
    id: Type.Integer({ description: "Its link ID on the wire.", minimum: 0, maximum: MAX_UNDERLAYS - 1 }),
  }),
  {
    description: "The underlays in use. Each keeps its ID while the others come and go.",
    maxItems: MAX_UNDERLAYS,
  },
);
export type UnderlayIds = Static<typeof UnderlayIds>;

const onUnderlay = { name, addresses: addresses("The node's addresses on it.") };

export const InfraUnderlays = Type.Array(Type.Object(onUnderlay), {
  description: "Where it is on each of spec.underlays, as its node's agent reports.",
  maxItems: MAX_UNDERLAYS,
});

const Uplink = Type.Object({
  interface: Type.String({ description: "Its name.", maxLength: 15 }),
  mtu: Type.Integer({ description: "Its MTU.", minimum: 0 }),
  families: Type.Array(Type.Enum(["ipv4", "ipv6"]), {
    description: "Those of the node's addresses on it, the preferred first.",
    maxItems: 2,
  }),
});
export type Uplink = Static<typeof Uplink>;

export const Uplinks = Type.Array(Uplink, {
  description: "The node's interfaces to the link's underlays. A new link's MTU follows from these.",
  maxItems: MAX_UNDERLAYS,
});

export const ClientUnderlays = Type.Array(
  Type.Object({
    ...onUnderlay,
    state: Type.Enum(["up", "down", "absent"], {
      description:
        "down: its interface has no carrier. absent: the node has no such interface, or no address on it.",
    }),
  }),
  { description: "The link's spec.underlays, as they are on this node.", maxItems: MAX_UNDERLAYS },
);
