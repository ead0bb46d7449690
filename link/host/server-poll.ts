/**
 * A `ServerPoll` fetches the host's profile from each of its Servers, and turns it into a `Membership`. It
 * polls, because a Server answers once and closes the connection.
 */
import { aborted, isDeepStrictEqual } from "node:util";
import { Controller, type Telemetry } from "../../process/controller.ts";
import type { PrivateKey } from "../trust/keys.ts";
import { trustLink } from "../trust/link-trust.ts";
import {
  type Address,
  formatAddress,
  formatEndpoint,
  parseAddress,
  parsePrefix,
} from "../wire/ip/address.ts";
import { findByAnycast } from "./anycast.ts";
import { findServers } from "./discovery.ts";
import type { Membership, MembershipSource } from "./membership.ts";
import type { Pins } from "./pins.ts";
import type { Profile } from "./profile.ts";
import { fetchProfile } from "./profile-exchange.ts";

const INTERVAL_MS = { joined: 10_000, waiting: 2_000 } as const;

export interface PollOptions {
  /** Addresses and DNS names. With none, the resolver's search list is used. */
  readonly names: readonly string[];
  /** In place of the names: where the nearest Server of an OMNI link answers. */
  readonly anycast?: Address;
  readonly port: number;
  readonly key: PrivateKey;
  readonly pins: Pins;
}

export class ServerPoll implements MembershipSource {
  readonly #options: PollOptions;
  /**
   * Which Server last answered at each address. With NAT or a second interface, the link's own list does not
   * show that.
   */
  #reached = new Map<string, number>();
  #profile: Profile | undefined;
  current: Membership | undefined;
  failure: string | undefined = "looking for a Server";

  constructor(options: PollOptions) {
    this.#options = options;
  }

  async run(signal: AbortSignal, telemetry: Telemetry): Promise<void> {
    const controller = new Controller(telemetry, {
      name: "host-profile",
      reconcile: async (key) => {
        await this.#poll(signal);
        controller.wakeAfter(key, INTERVAL_MS[this.failure ? "waiting" : "joined"]);
      },
    });
    controller.wake();
    await aborted(signal, this);
    await controller.stop();
  }

  async #poll(signal: AbortSignal): Promise<void> {
    try {
      await this.#askAll(signal);
      this.failure = undefined;
    } catch (error) {
      this.failure = (error as Error).message;
    }
  }

  async #askAll(signal: AbortSignal): Promise<void> {
    const { port, key, pins } = this.#options;
    const addresses = await this.#find(signal).catch((error: unknown) => {
      if (this.#reached.size === 0) throw error;
      return [...this.#reached.keys()].map(parseAddress);
    });
    const reached = new Map([...this.#reached].filter(([text]) => addresses.includes(parseAddress(text))));
    const failures: string[] = [];
    let refusal: string | undefined;
    let taken = false;
    const ask = async (address: Address): Promise<void> => {
      const answer = await fetchProfile({ address, port }, key, pins.keys, signal);
      if ("refused" in answer) {
        refusal = answer.refused;
        return;
      }
      reached.set(formatAddress(address), answer.profile.server);
      // Use the first answer at once, so that a silent address does not keep the host waiting.
      this.#take(taken && this.#profile ? this.#profile : answer.profile, reached);
      taken = true;
    };
    await Promise.all(
      addresses.map((address) =>
        ask(address).catch((error: Error) =>
          failures.push(`${formatEndpoint({ address, port })}: ${error.message}`),
        ),
      ),
    );
    if (taken) return;
    if (refusal === undefined) throw new Error(`no Server can be used (TCP ${failures.sort().join("; ")})`);
    this.current = this.#profile = undefined;
    throw new Error(`the Server refuses this host: ${refusal}`);
  }

  async #find(signal: AbortSignal): Promise<Address[]> {
    const { names, anycast, port } = this.#options;
    if (anycast === undefined) return findServers(names);
    return [await findByAnycast({ address: anycast, port }, signal)];
  }

  #take(profile: Profile, reached: ReadonlyMap<string, number>): void {
    this.#options.pins.follow(profile.publicKeys);
    const same = (a?: Profile): object => ({ ...a, server: 0 });
    if (isDeepStrictEqual([same(profile), reached], [same(this.#profile), this.#reached])) return;
    this.#profile = profile;
    this.#reached = new Map(reached);
    this.current = membershipOf(profile, reached, this.#options.port);
  }
}

/** A Server is used where it was found, at the port that it was found at; failing that, where the link lists it. */
function membershipOf(profile: Profile, reached: ReadonlyMap<string, number>, port: number): Membership {
  const { link, identity, name, wants, mtu, routeOptimization, probeIntervalMs, serversPerClient } = profile;
  const servers = profile.servers.flatMap(({ id, addresses: listed }) => {
    const found = [...reached].flatMap(([text, there]) => (there === id ? text : [])).sort();
    if (found.length > 0) return { id, addresses: found.map(parseAddress), port };
    return listed.length > 0 ? { id, addresses: listed.map(parseAddress), port: profile.serverPort } : [];
  });
  const servicePrefixes = profile.servicePrefixes.map(parsePrefix);
  const peerPrefixes = profile.peerPrefixes.map(parsePrefix);
  const omni = profile.omni && {
    ...profile.omni,
    ulaPrefix: parseAddress(profile.omni.ulaPrefix),
    selectors: [],
  };
  const common = { omni, identity, mtu, routeOptimization, probeIntervalMs, serversPerClient };
  const { authentication: mode, publicKeys, revoked } = profile;
  return {
    link,
    name,
    wants,
    port: profile.clientPort,
    config: {
      settings: { ...common, servicePrefixes, peerPrefixes, servers, relays: [] },
      fastPath: profile.fastPath,
      encryption: profile.encryption,
      statics: { own: profile.staticPrefixes.map(parsePrefix), neighbors: [] },
    },
    reach: [...servicePrefixes, ...peerPrefixes],
    fill: (keyring) =>
      trustLink(keyring, {
        identity,
        mode,
        publicKeys,
        revoked,
        servers: profile.servers.map(({ id }) => id),
        relays: [],
      }),
  };
}
