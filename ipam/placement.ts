/** Placement chooses the block of a pool that the next lease gets. */
import { familyLength, familyOf, firstHost, type Prefix } from "../link/wire/ip/address.ts";
import type { LeaseCache } from "./lease-cache.ts";
import type { Source } from "./pools.ts";

/** The most free blocks that one choice looks at, and so the most that it can leave behind. */
const MAX_WINDOW = 256;
/** An IPv4 pool of this length or longer is too small to spare its first and last address. */
const SMALL_POOL_LENGTH = 24;

/** A shard is this Server's index among the link's Servers. They divide work by it, with no coordination. */
export interface Shard {
  readonly index: number;
  readonly count: number;
}

/**
 * These are the kinds of block from best to worst, by when a resting one may be used. Each is tried in every pool
 * before the next.
 */
const PREFERENCES = {
  last: [
    { resting: "skip", edges: "skip" },
    { resting: "use", edges: "skip" },
    { resting: "use", edges: "use" },
  ],
  never: [
    { resting: "skip", edges: "skip" },
    { resting: "skip", edges: "use" },
  ],
} as const;

/**
 * Takes the lowest free block, which keeps large blocks whole. But busy Servers would then all pick the
 * same one, so under load each prefers every `count`th block, among only as many as are in play.
 * `losses` is how often this request has already lost a race.
 */
export function place(
  leaseCache: LeaseCache,
  sources: readonly Source[],
  shard: Shard,
  losses: number,
  useResting: keyof typeof PREFERENCES = "last",
): Prefix | undefined {
  for (const { resting, edges } of PREFERENCES[useResting]) {
    for (const { pool, length } of sources) {
      const load = leaseCache.reserved(length) + losses;
      const window = load === 0 ? 1 : Math.min(shard.count * (load + 1), MAX_WINDOW);
      const blocks = leaseCache.free(pool.range, length, resting);
      let choice: Prefix | undefined;
      for (choice of blocks.filter((block) => edges === "use" || !isEdge(pool.range, block)).take(window)) {
        if (shardOf(choice, shard.count) === shard.index) break;
      }
      if (choice) return choice;
    }
  }
  return undefined;
}

function shardOf({ address, length }: Prefix, count: number): number {
  return Number((address >> BigInt(128 - length)) % BigInt(count));
}

/** Whether the holder's own address would look like the range's network or broadcast address. */
function isEdge(range: Prefix, block: Prefix): boolean {
  if (familyOf(range.address) === 6 || familyLength(range) >= SMALL_POOL_LENGTH) return false;
  const offset = firstHost(block) - range.address;
  return offset === 0n || offset === (1n << BigInt(128 - range.length)) - 1n;
}
