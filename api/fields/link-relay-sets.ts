/** These are the schemas by which an AeroLink shards its routes among sets of Relays. */
import Type from "typebox";
import { MAX_INFRA_NODES, MAX_PREFIXES_PER_LINK } from "../names.ts";
import { Cidr, labels, ReportedCidr } from "./common.ts";

const MAX_SETS = 16;
const MAX_CIDRS_PER_SET = 8;

export const RelaySets = Type.Array(
  Type.Object({
    nodeSelector: labels(
      "The Relays on nodes with these labels form the set. A Relay belongs to the first that matches.",
    ),
    cidrs: Type.Array(Cidr, {
      description: "The set holds the routes of each AeroPrefix that lies within one of these.",
      minItems: 1,
      maxItems: MAX_CIDRS_PER_SET,
    }),
  }),
  {
    description:
      "Shards the link's routes among its Relays, by service prefix. Unset: every Relay holds every route.",
    maxItems: MAX_SETS,
  },
);

export const RelayShares = Type.Array(
  Type.Object({
    set: Type.Integer({
      description: "Its place in spec.relays.sets, from 1. 0 stands for the Relays in no set.",
    }),
    relays: Type.Array(Type.Integer(), {
      description: "The IDs of its Relays.",
      maxItems: 2 * MAX_INFRA_NODES,
    }),
    prefixes: Type.Array(ReportedCidr, {
      description: "The service prefixes whose routes they hold.",
      maxItems: MAX_PREFIXES_PER_LINK,
    }),
  }),
  { description: "The sets of Relays, while the link's routes are sharded.", maxItems: MAX_SETS + 1 },
);
