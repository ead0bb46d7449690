/**
 * Where the underlay carries multicast, a Server can send one copy to an underlay group in place of one to
 * each Client. `UnderlayGroups` tracks which of those groups a Client has joined (draft-templin-aerolink-55
 * §3.24).
 */
import { type Address, contains, familyOf } from "../../wire/ip/address.ts";
import { underlayGroup } from "../../wire/ip/multicast-address.ts";
import type { Context } from "../context.ts";
import type { Subscription } from "../effects.ts";
import { choosePath } from "../neighbor/neighbor.ts";

/** Ours: each takes a socket. Further groups come by unicast. */
const MAX_UNDERLAY_GROUPS = 128;

export function subscriptionKey({ local, group, port }: Subscription): string {
  return `${local.toString(16)} ${group.toString(16)} ${port}`;
}

export class UnderlayGroups {
  readonly #context: Context;
  #asked = new Map<string, Subscription>();
  readonly #confirmed = new Set<string>();

  constructor(context: Context) {
    this.#context = context;
  }

  /** Whether the Server may leave this group's delivery to the underlay. */
  hears(group: Address): boolean {
    const subscription = this.#subscriptionsFor([group])[0];
    return subscription !== undefined && this.#confirmed.has(subscriptionKey(subscription));
  }

  /** The subscription is in place. */
  confirm(subscription: Subscription): void {
    const key = subscriptionKey(subscription);
    if (this.#asked.has(key)) this.#confirmed.add(key);
  }

  /** Asks for the subscriptions that these groups need, and ends the others. Returns whether any ended. */
  sync(groups: readonly Address[]): boolean {
    const subscriptions = this.#subscriptionsFor(groups.slice(0, MAX_UNDERLAY_GROUPS));
    const [before, wanted] = [this.#asked, new Map(subscriptions.map((it) => [subscriptionKey(it), it]))];
    const ended = [...before].filter(([key]) => !wanted.has(key));
    this.#asked = wanted;
    for (const [key, subscription] of ended) {
      this.#confirmed.delete(key);
      this.#context.emit({ kind: "subscribe", subscription, on: false });
    }
    for (const [key, subscription] of wanted) {
      if (!before.has(key)) this.#context.emit({ kind: "subscribe", subscription, on: true });
    }
    return ended.length > 0;
  }

  /** None unless one underlay leads to the Server, within a network that is said to carry multicast. */
  #subscriptionsFor(groups: readonly Address[]): Subscription[] {
    const { settings, table, config } = this.#context;
    const server = table.defaultNeighbor;
    const underlays = new Set(server?.paths.map(({ underlay }) => underlay));
    const path = server && underlays.size === 1 ? choosePath(server) : undefined;
    const network =
      path && settings.multicast?.underlayNetworks.find((it) => contains(it, path.peer.address));
    if (!path || !network || !settings.multicast) return [];
    const { underlay } = path;
    const local = config.underlays
      .find(({ id }) => id === underlay)
      ?.addresses.find((it) => contains(network, it));
    if (local === undefined) return [];
    const port = settings.multicast.underlayPort;
    return groups.map((group) => ({ underlay, local, port, group: underlayGroup(group, familyOf(local)) }));
  }
}
