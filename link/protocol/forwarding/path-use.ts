/** A path's use says when it last carried data. The kernel keeps one record of that, and the slow path another. */
import type { Millis } from "../../core/timers.ts";

/** Each time is -Infinity if there has been no such packet. */
export interface PathUse {
  sentAt: Millis;
  /** Of a packet that is large enough to be lost to the path's MTU. */
  largeSentAt: Millis;
  receivedAt: Millis;
}

export function unused(): PathUse {
  return { sentAt: -Infinity, largeSentAt: -Infinity, receivedAt: -Infinity };
}

export function latestOf(a: PathUse, b: PathUse = a): PathUse {
  return {
    sentAt: Math.max(a.sentAt, b.sentAt),
    largeSentAt: Math.max(a.largeSentAt, b.largeSentAt),
    receivedAt: Math.max(a.receivedAt, b.receivedAt),
  };
}
