import type { Arrival } from "../../encap/encapsulation.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Neighbor } from "./neighbor.ts";

/** An origin says who sent a control message, and by which underlay and from which endpoint it came. */
export interface Origin extends Arrival {
  /** The ID in its signature block. With no such block, that of the neighbor at its endpoint, or else of the endpoint. */
  readonly sender: NodeId;
  /** Set if a valid signature proves `sender`. */
  readonly proven: boolean;
  /** The neighbor that it is from: by its signature, or without one by its endpoint. */
  readonly neighbor: Neighbor | undefined;
}
