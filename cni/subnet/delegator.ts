import type { Millis } from "../../link/core/timers.ts";
import { type Association, type DhcpMessage, isFromServer, STATUS } from "../../link/wire/dhcp/dhcpv6.ts";
import { type Drop, drop } from "../../link/wire/drop.ts";
import { type Address, formatPrefix, type Prefix, samePrefix } from "../../link/wire/ip/address.ts";
import { GATEWAYS } from "../agent/host/routing/plan.ts";
import { findFree, isFree, SUBNET_LENGTH } from "./carving.ts";

export interface Binding {
  readonly prefix: Prefix;
  /** The client's link-local address: the prefix's next hop. */
  readonly via: Address;
  /** In hex. */
  readonly duid: string;
  readonly iaid: number;
}

export const MAX_BINDINGS = 256;
/** These three keep every answer within the minimum MTU. */
export const MAX_ASSOCIATIONS = 4;
const MAX_WITHDRAWN = 2;
const MAX_DUID_BYTES = 130; // RFC 8415 §11.1

/** A client that renews on time outlasts an agent that is down for three quarters of an hour. */
export const LEASE_SECONDS = 3600;
const RENEW_SECONDS = 900;
const REBIND_SECONDS = 1800;

/** Each binding, and when it ends. */
type Table = Map<Binding, Millis>;

/** A Delegator is a DHCPv6 server (RFC 8415) that delegates parts of one pod's prefix. It does no I/O. */
export class Delegator {
  /** The pod's prefix. */
  readonly #prefix: Prefix;
  /** The server's own. */
  readonly #duid: Buffer;
  readonly #table: Table = new Map();

  /** Bindings from before a restart get a whole lease, since renewals are not recorded. */
  constructor(prefix: Prefix, duid: Buffer, now: Millis, restored: readonly Binding[]) {
    this.#prefix = prefix;
    this.#duid = duid;
    for (const binding of restored.slice(0, MAX_BINDINGS)) {
      if (this.#isClient(binding.via) && isFree(prefix, prefixesIn(this.#table), binding.prefix))
        this.#table.set(binding, endOfLease(now));
    }
  }

  /** In order of address. */
  bindings(): Binding[] {
    return [...this.#table.keys()].sort((a, b) => (a.prefix.address < b.prefix.address ? -1 : 1));
  }

  expire(now: Millis): void {
    for (const [binding, endsAt] of this.#table) if (endsAt <= now) this.#table.delete(binding);
  }

  answer(now: Millis, message: DhcpMessage): DhcpMessage | Drop {
    const refusal = this.#check(message);
    if (refusal) return refusal;
    const { type, associations } = message;
    const rapidCommit = type === "solicit" && message.rapidCommit;
    const offer = type === "solicit" && !rapidCommit;
    // An offer reserves nothing. If another client is quicker, the Request gets another prefix.
    const table = offer ? new Map(this.#table) : this.#table;
    return {
      kind: "dhcp",
      source: GATEWAYS[6],
      destination: message.source,
      type: offer ? "advertise" : "reply",
      transaction: message.transaction,
      clientId: message.clientId,
      serverId: this.#duid,
      rapidCommit,
      status: type === "release" ? { code: STATUS.success, text: "released" } : undefined,
      associations: associations.flatMap((asked) =>
        type === "release" ? release(table, message, asked) : this.#bind(table, now, message, asked),
      ),
      aero: {},
    };
  }

  /** RFC 8415 §16. */
  #check({ type, source, clientId, serverId, associations }: DhcpMessage): Drop | undefined {
    if (isFromServer(type)) return drop("unexpected");
    const toAnyServer = type === "solicit" || type === "rebind";
    if (toAnyServer ? serverId : !serverId?.equals(this.#duid)) return drop("unexpected");
    if (!this.#isClient(source)) return drop("forged_source");
    if (associations.length === 0 || associations.length > MAX_ASSOCIATIONS) return drop("unsupported");
    const repeated = new Set(associations.map(({ id }) => id)).size < associations.length;
    if (repeated || clientId.length === 0 || clientId.length > MAX_DUID_BYTES) return drop("malformed");
    return undefined;
  }

  /** The kernel would refuse a route through any other address, or through the node's own. */
  #isClient(address: Address): boolean {
    const own = GATEWAYS[6];
    return address >> 64n === own >> 64n && address !== own && BigInt.asUintN(64, address) !== 0n;
  }

  /** A Renew or Rebind binds just as a Request does, so it restores what a lost state file held. */
  #bind(table: Table, now: Millis, message: DhcpMessage, asked: Association): Association {
    const held = bindingOf(table, message, asked);
    if (held) table.delete(held);
    const full = table.size >= MAX_BINDINGS;
    const prefix = full ? undefined : this.#choose(prefixesIn(table), asked, held?.prefix);

    const extending = message.type === "renew" || message.type === "rebind";
    const withdrawn = (extending ? namedIn(asked) : [])
      .filter((it) => !(prefix && samePrefix(it, prefix)))
      .slice(0, MAX_WITHDRAWN)
      .map((it) => ({ prefix: it, preferredSeconds: 0, validSeconds: 0 }));
    if (!prefix) {
      const text = full
        ? `a pod can have at most ${MAX_BINDINGS} delegations`
        : `all of the pod's prefix ${formatPrefix(this.#prefix)} is in use`;
      return { ...unbound(asked, STATUS.noPrefixAvail, text), prefixes: withdrawn };
    }
    const duid = message.clientId.toString("hex");
    table.set({ prefix, via: message.source, duid, iaid: asked.id }, endOfLease(now));
    return {
      id: asked.id,
      renewSeconds: RENEW_SECONDS,
      rebindSeconds: REBIND_SECONDS,
      prefixes: [{ prefix, preferredSeconds: LEASE_SECONDS, validSeconds: LEASE_SECONDS }, ...withdrawn],
    };
  }

  /** What the client names if that is free; else what it has, unless it asks for another length. */
  #choose(taken: readonly Prefix[], asked: Association, held: Prefix | undefined): Prefix | undefined {
    const whole = this.#prefix;
    const named = namedIn(asked).find((it) => isFree(whole, taken, it));
    if (named) return named;
    const hint = asked.prefixes.find(({ prefix }) => prefix.length > 0)?.prefix.length;
    const length = Math.min(hint ?? held?.length ?? SUBNET_LENGTH, SUBNET_LENGTH);
    return held?.length === length ? held : findFree(whole, taken, length);
  }
}

/** Only what could not be released is listed in the Reply (RFC 8415 §18.3.7). */
function release(table: Table, message: DhcpMessage, asked: Association): Association[] {
  const held = bindingOf(table, message, asked);
  if (!held) return [unbound(asked, STATUS.noBinding, "nothing is delegated to this client")];
  if (namedIn(asked).some((it) => samePrefix(it, held.prefix))) table.delete(held);
  return [];
}

/**
 * A client is known by its address as well as by its DUID. A restarted container makes a new DUID, and
 * would otherwise wait out the lease of its former self, on what may be the pod's only /64.
 */
function bindingOf(
  table: Table,
  { source, clientId }: DhcpMessage,
  { id }: Association,
): Binding | undefined {
  const duid = clientId.toString("hex");
  const candidates = [...table.keys()].filter(({ iaid }) => iaid === id);
  return candidates.find(({ via }) => via === source) ?? candidates.find((it) => it.duid === duid);
}

/** The prefixes that are more than hints at a length. */
function namedIn({ prefixes }: Association): Prefix[] {
  return prefixes.map(({ prefix }) => prefix).filter(({ address }) => address !== 0n);
}

function unbound({ id }: Association, code: number, text: string): Association {
  return { id, renewSeconds: 0, rebindSeconds: 0, prefixes: [], status: { code, text } };
}

function prefixesIn(table: Table): Prefix[] {
  return [...table.keys()].map(({ prefix }) => prefix);
}

function endOfLease(now: Millis): Millis {
  return now + LEASE_SECONDS * 1000;
}
