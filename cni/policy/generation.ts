/** Numbers each version of the policy rules. A flow's conntrack mark says which version last admitted it. */
import { FLOW_MARKS } from "../../link/datapath/marks.ts";
import { replaceMarks } from "../../link/datapath/netlink/conntrack.ts";

/** Where the eBPF programs read the generation. It outlasts the agent. */
export interface FastPath {
  generation: number;
}

const { ours, oursMask, generationShift } = FLOW_MARKS;
const COUNT = 2 ** (32 - generationShift);
const HALF = COUNT / 2;
/** The last agent may have written rules, in two attempts, and ended before it could publish their number. */
const SKIPPED_AT_START = 2;

export class Generations {
  readonly #fastPath: FastPath;
  #last: number;
  #step = 1 + SKIPPED_AT_START;

  constructor(fastPath: FastPath) {
    this.#fastPath = fastPath;
    this.#last = fastPath.generation;
  }

  /**
   * A number that no flow has. The numbers wrap around, and a flow can idle for days, so each half of them
   * is taken off all flows before its turn comes again.
   */
  async next(): Promise<number> {
    const next = (this.#last + this.#step) % COUNT || 1;
    const half = next & HALF;
    if (half !== (this.#last & HALF)) {
      await replaceMarks(
        { mark: markOf(half) + ours, mask: markOf(HALF) + oursMask },
        { mark: 0, mask: markOf(COUNT - 1) },
      );
    }
    this.#step = 1;
    this.#last = next;
    return next;
  }

  /** Call it once the kernel has the rules. From then on, no flow that older rules admitted skips them. */
  publish(): void {
    this.#fastPath.generation = this.#last;
  }
}

function markOf(generation: number): number {
  return generation * 2 ** generationShift;
}
