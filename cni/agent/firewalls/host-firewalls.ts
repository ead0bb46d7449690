import { nftablesGeneration } from "../../../link/datapath/netlink/netfilter/nftables.ts";
import { settleAll } from "../../../process/attempts.ts";
import { messageOf } from "../../../process/errors.ts";
import { INTERFACE_PREFIX } from "../../protocol/names.ts";
import { chainsClosedToPods } from "./chains.ts";
import { FIREWALLD_TABLE, openFirewalld } from "./firewalld.ts";
import { openLegacyTable, readLegacyTables } from "./legacy-tables.ts";
import { type NftFilterTable, openNftTable, readNftTables } from "./nft-tables.ts";
import { NO_OPENINGS, type Openings } from "./openings.ts";

/**
 * HostFirewalls has every firewall of the node accept the traffic of pods and links: nftables, iptables and
 * firewalld.
 */
export class HostFirewalls {
  readonly #systemBus: string | undefined;
  /** The kernel's count of changes to nftables, and the openings, when all was last found right. */
  #checkedNftables: string | undefined;
  /** The same for firewalld's own rules, so that kube-proxy's changes cost no calls to it. */
  #checkedFirewalld: string | undefined;

  /** `systemBus` is the path of the node's D-Bus socket. With none, firewalld's table is treated as any other. */
  constructor(systemBus: string | undefined) {
    this.#systemBus = systemBus;
  }

  /** Returns how many things it changed. Rejects, and names the chain, if one that it cannot open stops pods. */
  async open(openings: Openings): Promise<number> {
    const repairs = [this.#openNftables(openings), openLegacyTables(openings)];
    await settleAll(repairs);
    return sum(await Promise.all(repairs));
  }

  async #openNftables(openings: Openings): Promise<number> {
    const generation = nftablesGeneration();
    const state = JSON.stringify([generation, openings]);
    if (generation !== undefined && state === this.#checkedNftables) return 0;
    this.#checkedNftables = state;
    try {
      const repairs = (await readNftTables()).map((table) => this.#openTable(table, openings));
      await settleAll(repairs);
      return sum(await Promise.all(repairs));
    } catch (error) {
      this.#checkedNftables = undefined;
      throw error;
    }
  }

  async #openTable(table: NftFilterTable, openings: Openings): Promise<number> {
    let obstacle = "another program owns its table";
    if (table.title === FIREWALLD_TABLE && this.#systemBus !== undefined) {
      try {
        const changes = await this.#askFirewalld(this.#systemBus, table, openings);
        return changes + (table.owned ? 0 : openNftTable(table, NO_OPENINGS));
      } catch (error) {
        // A stopped firewalld can leave its table behind. One that is starting answers at a later try.
        this.#checkedNftables = undefined;
        obstacle = `firewalld did not take the change: ${messageOf(error)}`;
      }
    }
    if (!table.owned) return openNftTable(table, openings);
    const closed = openings.forward.length > 0 ? chainsClosedToPods(table) : [];
    if (closed.length === 0) return 0;
    throw new Error(
      `the nftables chain ${closed.join(" and ")} stops pods' traffic, and ${obstacle}. Have it accept the interfaces ${INTERFACE_PREFIX}*, both ways`,
    );
  }

  async #askFirewalld(socket: string, table: NftFilterTable, openings: Openings): Promise<number> {
    const handles = [...table.rules.values()].flat().map(({ handle }) => handle);
    const state = JSON.stringify([`${table.handle} ${handles}`, openings]);
    if (state === this.#checkedFirewalld) return 0;
    const changes = await openFirewalld(socket, openings);
    this.#checkedFirewalld = state;
    return changes;
  }
}

async function openLegacyTables(openings: Openings): Promise<number> {
  let changes = 0;
  for (const table of await readLegacyTables()) changes += await openLegacyTable(table, openings);
  return changes;
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, each) => total + each, 0);
}
