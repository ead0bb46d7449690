import type { Address } from "../ip/address.ts";
import type { ListenerKey } from "./config.ts";

/** What came in at a door, less its outer headers. */
export interface Frame {
  readonly listener: ListenerKey;
  readonly source: Address;
  readonly destination: Address;
  /** 0 where there is no UDP header. */
  readonly sourcePort: number;
  readonly trafficClass: number;
  readonly payload: Buffer;
  /** The largest of the outer fragments that it came in, or 0 if it came whole. */
  readonly fragmentBytes: number;
}
