import {
  countRules,
  deleteTable,
  dumpElements,
  nftablesGeneration,
} from "../../../../link/datapath/netlink/netfilter/nftables.ts";
import { isDormant } from "../../../../link/datapath/netlink/netfilter/nftables-rules.ts";
import { applyScript, listTable } from "../../../nft/command.ts";
import { filledSets } from "../../../nft/syntax.ts";

/** A ManagedTable is one of the agent's `inet` tables, which it writes again whenever anyone has changed it. */
export class ManagedTable {
  readonly #name: string;
  readonly #chain: string;
  /** The script last applied, and how the table then read. */
  #applied: { script: string; listing: string | undefined } | undefined;
  /** The kernel's count of changes to nftables when the table was last found right. */
  #checkedGeneration: number | undefined;
  /** The sets that had elements when the table was last written, and its `#measure` then. */
  #written: { sets: readonly string[]; size: string } | undefined;

  /** `chain` is a small chain that the table always has. */
  constructor(name: string, chain: string) {
    this.#name = name;
    this.#chain = chain;
  }

  /**
   * An empty script means that there is to be no table. Returns whether it wrote or removed the table, in which
   * case it has also run `afterWrite`. While nobody touches nftables it starts no program.
   */
  async repair(script: string, afterWrite?: () => Promise<void>): Promise<boolean> {
    const generation = nftablesGeneration();
    const touched = generation === undefined || generation !== this.#checkedGeneration;
    const isRight =
      script === this.#applied?.script && (!touched || (await this.#list(script)) === this.#applied.listing);
    if (!isRight) await this.#write(script, afterWrite);
    this.#checkedGeneration = generation;
    return !isRight;
  }

  /** Whether nobody has changed any nftables table since this one was last found right. */
  isUndisturbed(): boolean {
    const generation = nftablesGeneration();
    return this.#applied !== undefined && generation !== undefined && generation === this.#checkedGeneration;
  }

  /** A quick test that starts no program. It finds a table that is gone or dormant, and a flushed chain or set. */
  looksDamaged(): boolean {
    if (!this.#written) return false;
    return isDormant(this.#name) || this.#measure(this.#written.sets) !== this.#written.size;
  }

  #measure(sets: readonly string[]): string {
    return [countRules(this.#name), ...sets.map((set) => dumpElements(this.#name, set).length)].join();
  }

  async #write(script: string, afterWrite?: () => Promise<void>): Promise<void> {
    const before = nftablesGeneration();
    if (script) await applyScript(this.#name, this.#chain, script);
    else deleteTable(this.#name);
    const listing = await this.#list(script);
    const sets = filledSets(listing ?? "");
    this.#written = script ? { sets, size: this.#measure(sets) } : undefined;
    // Had anyone else made a change meanwhile, the listing might show their damage as the right state.
    const undisturbed = before === undefined || (nftablesGeneration() ?? before) <= before + 1;
    await afterWrite?.();
    if (undisturbed) this.#applied = { script, listing };
    // An earlier listing of the same script still holds, and the next repair compares the table with it.
    else if (script !== this.#applied?.script) this.#applied = undefined;
  }

  /** A table that is not wanted takes no program to check. */
  async #list(script: string): Promise<string | undefined> {
    return script ? listTable(this.#name) : `${countRules(this.#name)} rules`;
  }
}
