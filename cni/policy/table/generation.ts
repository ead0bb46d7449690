import { FLOW_MARKS } from "../../../link/datapath/maps/marks.ts";
import { replaceMarks } from "../../../link/datapath/netlink/netfilter/conntrack.ts";

/** Where the eBPF programs read the generation. It outlasts the agent. */
export interface FastPath {
  generation: number;
}

const { ours, oursMask, generationShift } = FLOW_MARKS;
const COUNT = 2 ** (32 - generationShift);
const HALF = COUNT / 2;
/** The last agent may have written rules, in two attempts, and ended before it could publish their number. */
const SKIPPED_AT_START = 2;

/**
 * Generations numbers each version of the policy rules. A flow's conntrack mark says which version last admitted
 * it.
 */
export class Generations {
  readonly #fastPath: FastPath;
  #last: number;
  #step = 1 + SKIPPED_AT_START;

  constructor(fastPath: FastPath) {
    this.#fastPath = fastPath;
    this.#last = fastPath.generation;
  }

  /** What `next` gave last. */
  get last(): number {
    return this.#last;
  }

  /**
   * A number that no flow has. The numbers wrap around, and a flow can idle for days, so each half of them
   * is taken off all flows before its turn comes again.
   */
  async next(): Promise<number> {
    const next = (this.#last + this.#step) % COUNT || 1;
    const half = next & HALF;
    if (half !== (this.#last & HALF)) await takeOff(half, HALF);
    this.#step = 1;
    this.#last = next;
    return next;
  }

  /** Call it once the kernel has the rules. From then on, no flow that older rules admitted skips them. */
  async publish(): Promise<void> {
    // Conntrack can outlast the eBPF maps, and then has flows with numbers from an earlier count.
    if (this.#fastPath.generation === 0) await takeOff(0, 0);
    this.#fastPath.generation = this.#last;
  }
}

/** Takes the generation off each flow in which it has these `bits` under `mask`. */
function takeOff(bits: number, mask: number): Promise<void> {
  return replaceMarks(
    { mark: markOf(bits) + ours, mask: markOf(mask) + oursMask },
    { mark: 0, mask: markOf(COUNT - 1) },
  );
}

function markOf(generation: number): number {
  return generation * 2 ** generationShift;
}
