/**
 * `ClientLinks` tells a Client's Servers which underlays the Client has, and where it is on each (ALREQ and
 * ALDEL of draft-templin-aerolink-55 §3.15.3 and §3.15.4). A Server says in each answer to a probe whether it
 * knows the endpoint that the probe came from.
 */

import type { Via } from "../../core/datagram.ts";
import type { AeroOptions } from "../../wire/dhcp/dhcpv6-aero.ts";
import { prefixAssociations } from "../lease-messages.ts";
import type { InfraNodeRef, InfraSet } from "../neighbor/infra-set.ts";
import type { Exchanges } from "./exchanges.ts";
import type { ClientLeases } from "./leases.ts";

const TIMEOUT_MS = 2_000;

export class ClientLinks {
  readonly #servers: InfraSet;
  readonly #leases: ClientLeases;
  readonly #exchanges: Exchanges;
  readonly #registering = new Set<string>();

  constructor(servers: InfraSet, leases: ClientLeases, exchanges: Exchanges) {
    this.#servers = servers;
    this.#leases = leases;
    this.#exchanges = exchanges;
  }

  /**
   * Registers our end of a path that the Server does not know: the underlay is new, or its address or NAT
   * mapping is.
   */
  register(server: InfraNodeRef, via: Via): void {
    const key = `${server.nodeId} ${via.underlay}`;
    if (this.#registering.has(key)) return;
    if (this.#renew(server, {}, via, () => this.#registering.delete(key))) this.#registering.add(key);
  }

  /** Tells the Servers that the link no longer uses these underlays. */
  remove(linkIds: readonly number[]): void {
    if (linkIds.length === 0) return;
    for (const server of this.#servers.chosen) this.#renew(server, { deletedLinks: linkIds });
  }

  /** Underlays belong to the Client and not to a lease, so the Renew of any one lease can carry them. */
  #renew(server: InfraNodeRef, aero: AeroOptions, via?: Via, done?: () => void): boolean {
    const holder = this.#leases.anyBoundAt(server);
    if (!holder) return false;
    const isWanted = (): boolean => this.#leases.isBound(holder.id, server);
    this.#exchanges.begin({
      holder,
      type: "renew",
      associations: prefixAssociations(this.#leases.prefixes(holder.id)),
      aero,
      via,
      timeoutMs: TIMEOUT_MS,
      server: () => (isWanted() ? server : undefined),
      done: () => done?.(),
    });
    return true;
  }
}
