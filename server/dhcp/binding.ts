import { createHash } from "node:crypto";
import type { Owner } from "../../ipam/lease-cache.ts";
import type { Pool } from "../../ipam/pools.ts";
import { Refusal } from "../../ipam/refusal.ts";
import { association } from "../../link/protocol/lease-messages.ts";
import { LONGEST_PREFIX, PREFIX_SOLICITATION_ADDRESS } from "../../link/wire/aero/aero-address.ts";
import { buildDuid, type DhcpBody, type DhcpType, STATUS, type Status } from "../../link/wire/dhcp/dhcpv6.ts";
import {
  covers,
  familyLength,
  familyOf,
  formatPrefix,
  type Prefix,
  samePrefix,
} from "../../link/wire/ip/address.ts";
import type { RelayAgent } from "./relay-agent.ts";

const CLIENT_DIGEST_BYTES = 8;
/** What RFC 8415 §21.21 recommends for T1 and T2, as parts of the preferred lifetime. */
const USUAL = { renew: 0.5, rebind: 0.8 } as const;
const STATUS_NAMES: Readonly<Record<number, string>> = {
  [STATUS.unspecFail]: "UnspecFail",
  [STATUS.noBinding]: "NoBinding",
  [STATUS.noPrefixAvail]: "NoPrefixAvail",
};

/** A Grant is a delegation as the server last stated it. Times are those of `performance.now()`. */
export interface Grant {
  readonly prefix: Prefix;
  readonly serverId: Buffer | undefined;
  readonly renewAt: number;
  readonly rebindAt: number;
  readonly expiresAt: number;
}

/**
 * A Binding stands for what an external DHCPv6 server holds for one holder and family, and runs the exchanges about
 * it (RFC 8415 §18). Each method rejects with a `Refusal` if the server has said no, and with another error if it
 * has given no verdict.
 */
export class Binding {
  readonly #agent: Pick<RelayAgent, "ask">;
  readonly #link: string;
  readonly #pool: Pool;
  readonly #owner: Owner;

  constructor(agent: Pick<RelayAgent, "ask">, link: string, pool: Pool, owner: Owner) {
    this.#agent = agent;
    this.#link = link;
    this.#pool = pool;
    this.#owner = owner;
  }

  /** `length` is a hint, in the 128-bit space. `check` throws if a prefix will not do. */
  async obtain(length: number, check: (prefix: Prefix) => void): Promise<Grant> {
    const firstOf = (answer: DhcpBody): Grant => {
      const [grant] = this.#grantsOf(answer);
      if (!grant) throw this.#failure(answer, "has no prefix to delegate");
      return grant;
    };
    const vet = ({ prefix }: Grant): void => {
      this.#checkRange(prefix);
      check(prefix);
    };
    const offer = firstOf(await this.#ask("solicit", [{ address: 0n, length }]));
    vet(offer);
    const grant = firstOf(await this.#ask("request", [offer.prefix], offer.serverId));
    try {
      vet(grant);
    } catch (error) {
      await this.#releaseUnused([grant]);
      throw error;
    }
    return grant;
  }

  /** Extends the delegation of exactly this prefix, or has it made again if the server has forgotten it. */
  async extend(prefix: Prefix, last?: Grant): Promise<Grant> {
    const renewing = last !== undefined && performance.now() < last.rebindAt;
    let answer = await (renewing
      ? this.#ask("renew", [prefix], last.serverId)
      : this.#ask("rebind", [prefix]));
    if (this.#statusOf(answer)?.code === STATUS.noBinding)
      answer = await this.#ask("request", [prefix], answer.serverId);
    const grants = this.#grantsOf(answer);
    const kept = grants.find((grant) => samePrefix(grant.prefix, prefix));
    // A running holder cannot take another prefix.
    await this.#releaseUnused(grants.filter((grant) => grant !== kept));
    if (kept) return kept;
    throw this.#failure(answer, `no longer delegates ${formatPrefix(prefix)} to its holder`);
  }

  async release(prefix: Prefix, last?: Grant): Promise<void> {
    // A Release must name its server, and only an answer tells that name.
    const { serverId } = last ?? (await this.extend(prefix));
    await this.#ask("release", [prefix], serverId);
  }

  /** If this Release is lost, the delegations expire at the server. */
  async #releaseUnused(grants: readonly Grant[]): Promise<void> {
    if (grants.length === 0) return;
    const prefixes = grants.map(({ prefix }) => prefix);
    await this.#ask("release", prefixes, grants[0]?.serverId).catch(() => {});
  }

  get #family(): 4 | 6 {
    return familyOf(this.#pool.range.address);
  }

  get #subject(): string {
    return `the DHCPv6 server of AeroPrefix ${this.#pool.name}`;
  }

  #checkRange(prefix: Prefix): void {
    const { range } = this.#pool;
    const offered = `${this.#subject} offered ${formatPrefix(prefix)}`;
    if (!covers(range, prefix)) throw new Refusal(`${offered}, which is outside ${formatPrefix(range)}`);
    if (familyLength(prefix) > LONGEST_PREFIX[this.#family])
      throw new Refusal(`${offered}, but the longest possible is /${LONGEST_PREFIX[this.#family]}`);
  }

  #ask(type: DhcpType, prefixes: readonly Prefix[], serverId?: Buffer): Promise<DhcpBody> {
    const { client, holder } = this.#owner;
    // A holder's id is its Client's choice. With the digest, no Client can pose as another's holder.
    const digest = createHash("sha256").update(client).digest().subarray(0, CLIENT_DIGEST_BYTES);
    return this.#agent.ask({
      servers: this.#pool.dhcp ?? [],
      linkAddress: this.#pool.range.address,
      peerAddress: PREFIX_SOLICITATION_ADDRESS,
      interfaceId: this.#link,
      subscriberId: holder.pod ? `${holder.pod.namespace}/${holder.pod.name}` : client,
      message: {
        type,
        clientId: buildDuid(Buffer.concat([Buffer.from(holder.id, "hex"), digest])),
        serverId,
        associations: [association(this.#family, prefixes)],
      },
      isSatisfying: (answer) => {
        const offered = this.#grantsOf(answer).map(({ prefix }) => prefix);
        if (type === "solicit") return offered.length > 0;
        return offered.some((prefix) => prefixes.some((asked) => samePrefix(asked, prefix)));
      },
    });
  }

  #grantsOf({ associations, serverId }: DhcpBody): Grant[] {
    const now = performance.now();
    return associations
      .filter(({ id }) => id === this.#family)
      .flatMap(({ prefixes, renewSeconds, rebindSeconds }) =>
        prefixes
          .filter(({ validSeconds }) => validSeconds > 0)
          .map(({ prefix, preferredSeconds, validSeconds }) => {
            const at = (stated: number, part: number): number => {
              const sound = stated > 0 && stated < validSeconds;
              return now + 1000 * (sound ? stated : part * (preferredSeconds || validSeconds));
            };
            const [renewAt, rebindAt] = [at(renewSeconds, USUAL.renew), at(rebindSeconds, USUAL.rebind)];
            return { prefix, serverId, renewAt, rebindAt, expiresAt: now + 1000 * validSeconds };
          }),
      );
  }

  #statusOf({ status, associations }: DhcpBody): Status | undefined {
    const statuses = [status, associations.find(({ id }) => id === this.#family)?.status];
    return statuses.find((it) => it && it.code !== STATUS.success);
  }

  #failure(answer: DhcpBody, what: string): Error {
    const status = this.#statusOf(answer);
    if (!status) {
      // A lifetime of zero is a no. Saying nothing of the association is no answer (RFC 8415 §18.2.10.1).
      const addressed = answer.associations.some(({ id }) => id === this.#family);
      return addressed
        ? new Refusal(`${this.#subject} ${what}`)
        : new Error(`${this.#subject} gave no verdict`);
    }
    const cause = `${STATUS_NAMES[status.code] ?? `status ${status.code}`} ${JSON.stringify(status.text)}`;
    const final = status.code === STATUS.noBinding || status.code === STATUS.noPrefixAvail;
    return final
      ? new Refusal(`${this.#subject} ${what}: ${cause}`)
      : new Error(`${this.#subject} failed: ${cause}`);
  }
}
