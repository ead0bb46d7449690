import {
  countRules,
  deleteTable,
  dumpElements,
  dumpRules,
  hasElements,
  nftablesGeneration,
  readCounter,
} from "../../../link/datapath/netlink/netfilter/nftables.ts";
import { isDormant } from "../../../link/datapath/netlink/netfilter/nftables-rules.ts";
import { applyScript } from "../../nft/command.ts";
import { DIRECTIONS, type Direction } from "../model.ts";
import { type FastPath, Generations } from "./generation.ts";
import { generationChains, judgedMark } from "./hooks.ts";
import { DENIALS, deniedCounter } from "./layout.ts";
import { difference, type Layout, replacement, TABLE_NAME } from "./script.ts";

/**
 * The PolicyTable keeps the nftables table of the policies in the kernel, and writes only what has changed. Calls
 * must not overlap.
 */
export class PolicyTable {
  readonly #generations: Generations;
  /** Without the chains that name the generation. */
  #layout: Layout | undefined;
  /** Unset: the kernel may hold anything. */
  #written: Layout | undefined;
  /** The kernel's count of changes to nftables when the table was last found whole. */
  #checkedGeneration: number | undefined;
  readonly #denials = { ingress: { total: 0, reading: 0 }, egress: { total: 0, reading: 0 } };

  constructor(fastPath: FastPath) {
    this.#generations = new Generations(fastPath);
  }

  /** How many rules were last written. */
  get rules(): number {
    return [...(this.#written?.values() ?? [])].reduce(
      (sum, { kind, entries }) => sum + (kind === "chain" ? entries.length : 0),
      0,
    );
  }

  /** All or nothing. It starts no program if the kernel already has this layout. After any change, every flow is judged again. */
  async write(wanted: Layout): Promise<void> {
    const present = this.#isWhole() ? this.#written : undefined;
    if (present && this.#layout && (this.#layout === wanted || !difference(this.#layout, wanted))) {
      this.#layout = wanted;
      return;
    }
    const layout =
      wanted.size === 0 ? wanted : new Map([...wanted, ...generationChains(await this.#generations.next())]);
    const patchable = present !== undefined && present.size > 0 && layout.size > 0;
    const script = patchable ? difference(present, layout) : replacement(layout);
    // The counters may be about to go.
    for (const direction of DIRECTIONS) this.denied(direction);
    try {
      if (layout.size === 0) deleteTable(TABLE_NAME);
      else {
        await applyScript(TABLE_NAME, DENIALS.chain, script);
        await this.#generations.publish();
      }
    } catch (error) {
      this.#written = undefined;
      // Somebody may have changed the table in a way that the check does not see.
      if (patchable) return this.write(wanted);
      throw error;
    }
    this.#layout = wanted;
    this.#written = layout;
    if (!patchable) for (const direction of DIRECTIONS) this.#denials[direction].reading = 0;
  }

  /** Packets dropped so far. It does not fall when the table is replaced. */
  denied(direction: Direction): number {
    const denials = this.#denials[direction];
    const reading = this.#written ? readCounter(TABLE_NAME, deniedCounter(direction)) : undefined;
    if (reading !== undefined) {
      denials.total += Math.max(reading - denials.reading, 0);
      denials.reading = reading;
    }
    return denials.total;
  }

  /** kube-proxy changes nftables all day, so this asks the kernel directly and does not list the table. */
  #isWhole(): boolean {
    const written = this.#written;
    if (!written) return false;
    const generation = nftablesGeneration();
    if (generation !== undefined && generation === this.#checkedGeneration) return true;
    const dispatches = (direction: Direction): boolean => {
      const elements = dumpElements(TABLE_NAME, direction);
      const chains = [...written.keys()].filter((name) => name.startsWith(`${direction}_`));
      return chains.every((chain) => elements.includes(chain));
    };
    const keys = [...written].flatMap(([name, { firstKey }]) =>
      firstKey ? [[name, firstKey] as const] : [],
    );
    const whole =
      !isDormant(TABLE_NAME) &&
      countRules(TABLE_NAME) === this.rules &&
      DIRECTIONS.every(dispatches) &&
      hasElements(TABLE_NAME, keys) &&
      (written.size === 0 || this.#hasLatestRules());
    if (whole) this.#checkedGeneration = generation;
    return whole;
  }

  /** A saved copy that somebody has restored can have as many rules, but it has an older generation's mark. */
  #hasLatestRules(): boolean {
    const mark = Buffer.alloc(4);
    mark.writeUInt32LE(judgedMark(this.#generations.last));
    return dumpRules(TABLE_NAME, "admit_judged").includes(mark);
  }
}
