import type { DropFeed, DropSource } from "../../../link/runtime/inspection/drops.ts";
import { FAMILIES, type Family } from "../../../link/wire/ip/address.ts";
import { run } from "../../agent/process/run.ts";
import { denialSet } from "./layout.ts";
import { TABLE_NAME } from "./script.ts";

interface Element {
  readonly elem: {
    readonly val: { readonly concat: [source: string, destination: string, protocol: number, port: number] };
    readonly counter: { readonly packets: number };
  };
}

/** Denials reports the flows that the policy table has dropped lately, for those who watch the node's drops. */
export class Denials implements DropSource {
  readonly #hasTable: () => boolean;
  /** Each flow's count at the last poll. The kernel forgets a flow some seconds after its last packet. */
  #counts: Map<string, number> | undefined;

  constructor(hasTable: () => boolean) {
    this.#hasTable = hasTable;
  }

  async poll(feed: DropFeed): Promise<void> {
    const elements = this.#hasTable() ? (await Promise.all(FAMILIES.map(listDenied))).flat() : [];
    const before = this.#counts;
    this.#counts = new Map();
    for (const { val, counter } of elements.map(({ elem }) => elem)) {
      const [source, destination, protocol, port] = val.concat;
      const key = val.concat.join(" ");
      const packets = counter.packets - (before?.get(key) ?? 0);
      this.#counts.set(key, counter.packets);
      if (!before || packets <= 0) continue;
      const flow = { source, destination, protocol, destinationPort: port || undefined };
      feed.count({ reason: "policy", where: "firewall", packets, ...flow });
    }
  }

  rest(): void {
    this.#counts = undefined;
  }
}

/** None if the table has just gone. */
async function listDenied(family: Family): Promise<Element[]> {
  const command = ["--json", "--numeric-protocol", "list", "set", "inet", TABLE_NAME, denialSet(family)];
  const listing = await run("nft", command).catch(() => undefined);
  const objects: { set?: { elem?: Element[] } }[] = listing ? JSON.parse(listing).nftables : [];
  return objects.flatMap(({ set }) => set?.elem ?? []);
}
