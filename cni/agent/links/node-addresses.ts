import type { ClientRuntime } from "../../../link/runtime/client/client.ts";
import { covers, FAMILIES, type Family, familyOf, type Prefix } from "../../../link/wire/ip/address.ts";
import { messageOf } from "../../../process/errors.ts";
import { digest } from "../../protocol/names.ts";
import type { AgentContext } from "../context.ts";
import type { StateStore } from "../state/state-store.ts";
import type { Membership } from "./memberships.ts";

const REQUEST_TIMEOUT_MS = 10_000;
const RETRY_MS = { unavailable: 1_000, refused: 10_000 };

export function ownPrefixes(store: StateStore, link: string): Prefix[] {
  return store
    .allocations(link)
    .flatMap(({ sandbox, delegations }) => (sandbox ? [] : delegations.map((it) => it.prefix)));
}

/**
 * NodeAddresses leases the node's own prefixes, one for each link and family. Host-network and masqueraded traffic
 * enters a link from them.
 */
export class NodeAddresses {
  readonly #context: AgentContext;
  /** Holders with no prefix yet. `retryAt` is infinite while a request is out. */
  readonly #waiting = new Map<string, { retryAt: number; problem?: string }>();

  constructor(context: AgentContext) {
    this.#context = context;
  }

  /** Why the node lacks an address on the link, for each family that it has asked for in vain. */
  problems(link: string): string[] {
    return FAMILIES.flatMap((family) => this.#waiting.get(this.#holderId(link, family))?.problem ?? []);
  }

  /** Whether the node has every address that it has asked for. */
  get isSettled(): boolean {
    return this.#waiting.size === 0;
  }

  /** Asks in the background: no pod waits for the node's address. */
  sync(hasIpv6: boolean): void {
    for (const membership of this.#context.memberships.all()) {
      for (const family of FAMILIES) this.#syncFamily(membership, family, hasIpv6 || family === 4);
    }
  }

  #syncFamily({ spec, client }: Membership, family: Family, isUsable: boolean): void {
    const { store, memberships, onChange } = this.#context;
    const id = this.#holderId(spec.name, family);
    const pools = spec.config.settings.servicePrefixes.filter(
      ({ address }) => isUsable && familyOf(address) === family,
    );
    const allocation = store.get(id);
    const waiting = this.#waiting.get(id);
    if (allocation) {
      if (allocation.delegations.every(({ prefix }) => pools.some((pool) => covers(pool, prefix)))) return;
      memberships.release(allocation);
      onChange();
    } else if (pools.length === 0) {
      this.#waiting.delete(id);
    } else if (client && performance.now() >= (waiting?.retryAt ?? 0)) {
      this.#waiting.set(id, { ...waiting, retryAt: Infinity });
      this.#lease(client, spec.name, family).catch((error: unknown) =>
        this.#postpone(spec.name, family, "unavailable", messageOf(error)),
      );
    }
  }

  async #lease(client: ClientRuntime, link: string, family: Family): Promise<void> {
    const { store, memberships, onChange } = this.#context;
    const holder = { id: this.#holderId(link, family) };
    // No file is written first, as one is for a pod: after a crash the same id is asked for again.
    const answer = await client.request(holder, [{ family }], REQUEST_TIMEOUT_MS);
    if (answer.kind !== "granted") return this.#postpone(link, family, answer.kind, answer.message);
    if (answer.delegations.length === 0)
      return this.#postpone(link, family, "refused", "no AeroPrefix serves nodes");
    if (memberships.get(link)?.client !== client)
      return this.#postpone(link, family, "unavailable", "the link has changed");
    client.attach(holder.id, { kind: "host" });
    const written = store.commit({ holder, link, delegations: answer.delegations });
    this.#waiting.delete(holder.id);
    onChange();
    await written.catch((error: unknown) => this.#context.log.warn(messageOf(error)));
  }

  #postpone(link: string, family: Family, kind: keyof typeof RETRY_MS, cause: string): void {
    const id = this.#holderId(link, family);
    const problem = `the node has no IPv${family} address on the link: ${cause}`;
    if (problem !== this.#waiting.get(id)?.problem) this.#context.log.warn({ link }, problem);
    this.#waiting.set(id, { retryAt: performance.now() + RETRY_MS[kind], problem });
  }

  #holderId(link: string, family: Family): string {
    return digest("node", link, this.#context.node, String(family));
  }
}
