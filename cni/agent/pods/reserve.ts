import { randomBytes } from "node:crypto";
import { isReserved, RESERVE_POD } from "../../../kube/resources/reserve.ts";
import { usableFamilies } from "../../../link/datapath/ipv6.ts";
import type { ClientRuntime } from "../../../link/runtime/client/client.ts";
import { familyOf, type Prefix } from "../../../link/wire/ip/address.ts";
import { messageOf } from "../../../process/errors.ts";
import type { LinkSpec } from "../cluster/link-spec.ts";
import type { AgentContext } from "../context.ts";
import { ownPrefixes } from "../links/node-addresses.ts";
import { type Allocation, prefixesOf } from "../state/allocation.ts";

/** How many pods can start on each link with no write to the API. */
export const RESERVE_SIZE = 4;
const HOLDER_ID_BYTES = 16;
const REQUEST_TIMEOUT_MS = 10_000;
const RETRY_MS = { unavailable: 5_000, refused: 30_000 };
/** An operator that knows no reserves, as in a rollback, deletes them as fast as they are made. */
const PAUSE_AFTER_LOSS_MS = 30_000;

/** What is known of the filling of one link's reserve. */
interface Refill {
  /** A change of the link, as of its ranges or Servers, ends the wait. */
  readonly spec: LinkSpec;
  /** Infinite while a request is out. */
  readonly retryAt: number;
  /** The holder that was asked for in vain, and is asked for again. */
  readonly holderId?: string;
}

/**
 * The Reserve keeps a few holders leased on each link, for the node's next pods. A pod takes over such a holder by
 * naming itself in a Request, which a Server answers without the API. So it is the Server that says whether the
 * prefixes still are the node's, and whether this pod may have them.
 */
export class Reserve {
  readonly #context: AgentContext;
  readonly #refills = new Map<string, Refill>();
  /** By link, when its reserve last lost a holder. */
  readonly #lostAt = new Map<string, number>();
  /** The holders that ADDs are trying, with whether each is still fit to be put back. */
  readonly #lent = new Map<string, boolean>();
  /** The families of the node's own addresses when each holder was leased. While they stay, a new holder would get the same. */
  readonly #filledUnder = new WeakMap<Allocation, string>();
  /** The holders that had files when the agent started. Unset once all others have been released. */
  #inherited: ReadonlySet<string> | undefined;
  #isStopped = false;

  constructor(context: AgentContext) {
    const { store } = context;
    this.#context = context;
    const known = [...store.allocations(), ...store.leftovers(), ...store.reserves()];
    this.#inherited = new Set(known.map(({ holder }) => holder.id));
  }

  /** Has `use` try a reserved holder. One for which it returns nothing is put back, unless it has been replaced. */
  async lend<T>(link: string, use: (spare: Allocation) => Promise<T | undefined>): Promise<T | undefined> {
    const { store, memberships, log } = this.#context;
    const spare = store.reserves(link).find(({ holder }) => !this.#lent.has(holder.id));
    if (!spare) return undefined;
    const { id } = spare.holder;
    this.#lent.set(id, true);
    try {
      const result = await use(spare);
      if (result !== undefined) return result;
      const hasPlace = this.#lent.get(id) && store.reserves(link).length < RESERVE_SIZE;
      if (hasPlace) store.keep(spare).catch((error: unknown) => log.warn(messageOf(error)));
      else memberships.release(spare);
      return undefined;
    } finally {
      this.#lent.delete(id);
    }
  }

  /** A Server says that the holder has lost its prefixes. */
  lose(holderId: string): void {
    const { store, memberships } = this.#context;
    const spare = store.reserves().find(({ holder }) => holder.id === holderId);
    if (this.#lent.has(holderId)) this.#lent.set(holderId, false);
    if (!spare) return;
    this.#lostAt.set(spare.link, performance.now());
    memberships.release(spare);
  }

  /** Starts to fill what is missing. Call it once the state store has every running pod. */
  async sync(): Promise<void> {
    const { memberships, cluster, log } = this.#context;
    await this.#releaseStrays();
    for (const byLink of [this.#refills, this.#lostAt])
      for (const link of byLink.keys()) if (!memberships.get(link)) byLink.delete(link);
    for (const { spec, client } of memberships.all()) {
      this.#releaseOutdated(spec.name);
      const last = this.#refills.get(spec.name);
      const isDue = !last || performance.now() >= last.retryAt || (last.spec !== spec && last.holderId);
      if (!client || !isDue || !this.#wantsMore(spec.name) || client.whyNotReady()) continue;
      // The node is leaving a link that only its last pods keep it on.
      if (!cluster.links()?.some(({ name }) => name === spec.name)) continue;
      this.#refills.set(spec.name, { spec, retryAt: Infinity });
      this.#fill(spec, client, last?.holderId).catch((error: unknown) => {
        log.warn({ link: spec.name }, `cannot fill the reserve: ${messageOf(error)}`);
        this.#refills.set(spec.name, { spec, retryAt: performance.now() + RETRY_MS.refused });
      });
    }
  }

  stop(): void {
    this.#isStopped = true;
  }

  #wantsMore(link: string): boolean {
    const isPaused = performance.now() - (this.#lostAt.get(link) ?? -Infinity) < PAUSE_AFTER_LOSS_MS;
    return !isPaused && this.#context.store.reserves(link).length < RESERVE_SIZE;
  }

  /** One holder at a time, so that a cluster that starts asks its Servers for little at once. */
  async #fill(spec: LinkSpec, client: ClientRuntime, lastId: string | undefined): Promise<void> {
    const { store, memberships, kernel, log } = this.#context;
    const link = spec.name;
    const wants = usableFamilies(kernel.netlink).map((family) => ({ family }));
    for (let id = lastId ?? newHolderId(); this.#wantsMore(link); id = newHolderId()) {
      if (this.#isStopped || memberships.get(link)?.client !== client) break;
      // No file is written first: after a crash, the next agent finds the lease among the strays.
      const holder = { id, pod: RESERVE_POD };
      const answer = await client.request(holder, wants, REQUEST_TIMEOUT_MS);
      if (answer.kind !== "granted") {
        log.debug({ link }, `the reserve was not filled: ${answer.message}`);
        this.#refills.set(link, { spec, retryAt: performance.now() + RETRY_MS[answer.kind], holderId: id });
        return;
      }
      const spare: Allocation = { holder, link, delegations: answer.delegations };
      this.#filledUnder.set(spare, familiesOf(ownPrefixes(store, link)));
      await store.keep(spare).catch((error: unknown) => {
        if (store.reserves(link).includes(spare)) memberships.release(spare);
        throw error;
      });
    }
    this.#refills.delete(link);
  }

  /** The node's own addresses show which families the link offers to everyone. A reserve with others suits no pod. */
  #releaseOutdated(link: string): void {
    const { store, memberships } = this.#context;
    const offered = familiesOf(ownPrefixes(store, link));
    for (const spare of offered ? store.reserves(link) : []) {
      if (familiesOf(prefixesOf(spare)) !== offered && this.#filledUnder.get(spare) !== offered)
        memberships.release(spare);
    }
  }

  /** Releases the node's reserved leases whose files are gone, as after its disk was wiped. */
  async #releaseStrays(): Promise<void> {
    const { store, memberships, cluster } = this.#context;
    const inherited = this.#inherited;
    if (!inherited) return;
    const leases = (await cluster.leases()).map(({ spec }) => spec);
    for (const { holder: id, link } of leases.filter(isReserved))
      if (!inherited.has(id) && !store.get(id)) memberships.release({ holder: { id }, link });
    this.#inherited = undefined;
  }
}

function familiesOf(prefixes: readonly Prefix[]): string {
  return prefixes
    .map(({ address }) => familyOf(address))
    .sort()
    .join();
}

function newHolderId(): string {
  return randomBytes(HOLDER_ID_BYTES).toString("hex");
}
