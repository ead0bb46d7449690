import { readCounter } from "../../../link/datapath/netlink/netfilter/nftables.ts";
import { HostFirewalls } from "../firewalls/host-firewalls.ts";
import { openingsFor } from "../firewalls/openings.ts";
import { HostPorts, type PortMapping } from "./tables/host-ports.ts";
import { ManagedTable } from "./tables/managed-table.ts";
import { COUNTERS, type Ruleset, renderRuleset, TABLE_NAME, TRANSLATE_CHAIN } from "./tables/ruleset.ts";
import { deleteStaleFlows } from "./tables/stale-flows.ts";

/**
 * The Firewall keeps the agent's main nftables table and its host ports in place, and the node's own firewalls
 * open.
 */
export class Firewall {
  readonly #table = new ManagedTable(TABLE_NAME, TRANSLATE_CHAIN);
  readonly #hostPorts = new HostPorts();
  readonly #hostFirewalls: HostFirewalls;

  constructor(systemBus: string | undefined) {
    this.#hostFirewalls = new HostFirewalls(systemBus);
  }

  /** Returns how many of our tables it changed. With no `mappings`, the host ports stay as they are. */
  async repair(ruleset: Ruleset, mappings: readonly PortMapping[] | undefined): Promise<number> {
    // One after the other, since each takes a change to nftables during its own for possible damage.
    const changed = [
      await this.#table.repair(renderRuleset(ruleset), () => deleteStaleFlows(ruleset)),
      mappings !== undefined && (await this.#hostPorts.repair(mappings)),
    ];
    return changed.filter(Boolean).length;
  }

  looksDamaged(): boolean {
    return this.#table.looksDamaged() || this.#hostPorts.table.looksDamaged();
  }

  /** Returns how many things it changed in others' firewalls. firewalld can be slow, so `repair` does not wait for this. */
  open({ links }: Pick<Ruleset, "links">): Promise<number> {
    return this.#hostFirewalls.open(openingsFor(links));
  }

  /** Packets that one of the table's rules has dropped since the table was last written. */
  drops(counter: keyof typeof COUNTERS): number {
    return readCounter(TABLE_NAME, COUNTERS[counter]) ?? 0;
  }
}
