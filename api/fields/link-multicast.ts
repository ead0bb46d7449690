/** This is the schema of an AeroLink's `spec.multicast`. */
import Type from "typebox";
import { Cidr, flag } from "./common.ts";

const MAX_UNDERLAY_NETWORKS = 16;

export const Multicast = Type.Object(
  {
    enabled: flag("Whether pods can send to groups and join them. Unset: true."),
    underlayCIDRs: Type.Optional(
      Type.Array(Cidr, {
        description:
          "Networks of the underlay that deliver multicast among their nodes. Within one, a Server sends each packet once, and not once for each node that listens. Not used on an encrypted link.",
        maxItems: MAX_UNDERLAY_NETWORKS,
      }),
    ),
  },
  { description: "Multicast between pods. Unset: on, with Servers making the copies." },
);
