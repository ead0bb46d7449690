/**
 * An AeroLink's `mtu` and `encapsulation.type` have no default in the schema, which would be the same for every
 * link, stored ones too. The operator gives each link its own, once, and writes them where the spec has none.
 */
import Type, { type Static } from "typebox";

/** RFC 8200 §5. */
export const MIN_MTU = 1280;
export const MAX_MTU = 9180;

export const LinkDefaults = Type.Object(
  {
    mtu: Type.Optional(
      Type.Integer({
        description:
          "For spec.mtu. The smallest uplink's, less the link's headers. Unset: the nodes have yet to report.",
      }),
    ),
    encapsulation: Type.Enum(["auto", "aero"], { description: "For spec.encapsulation.type." }),
  },
  {
    description:
      "What the operator writes into the spec where that leaves a field out. These are fixed when the link is new.",
  },
);
export type LinkDefaults = Static<typeof LinkDefaults>;

/** The defaults of a link from a release in which the schema had them. */
export const EARLIER_DEFAULTS = { mtu: 1500, encapsulation: "aero" } as const satisfies LinkDefaults;
