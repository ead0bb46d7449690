/**
 * A `Host` is a Linux machine outside Kubernetes that joins a link (`aeroctl join`). It runs the same Client
 * as a node's agent does, but for the machine's own prefixes, and keeps its addresses and routes on the
 * Client's device.
 */
import { aborted } from "node:util";
import type { Registry } from "prom-client";
import { Controller } from "../../process/controller.ts";
import type { Logger } from "../../process/log.ts";
import type { Dispatcher } from "../datapath/dispatcher.ts";
import { usableFamilies } from "../datapath/ipv6.ts";
import { Netlink } from "../datapath/netlink/index.ts";
import { endpointsOf } from "../protocol/neighbor/infra-set.ts";
import { ClientRuntime } from "../runtime/client/client.ts";
import type { RuntimeConfig } from "../runtime/role-config.ts";
import { Keyring } from "../trust/keyring.ts";
import type { PrivateKey } from "../trust/keys.ts";
import { nodeId } from "../wire/aero/identity.ts";
import {
  type Address,
  contains,
  type Endpoint,
  familyOf,
  formatPrefix,
  type Prefix,
} from "../wire/ip/address.ts";
import { INNER_PREFIX } from "../wire/wireguard-addressing.ts";
import { HostLeases } from "./host-leases.ts";
import type { Membership, MembershipSource } from "./membership.ts";
import { refuseAdvertisements, routeIntoLink } from "./routes.ts";
import { sourceAddresses } from "./source-addresses.ts";

/** Nothing announces a change of the device's sysctls or of the Client's readiness, so the host polls. */
const INTERVAL_MS = 250;
const LOOPBACK = 1;

export interface HostOptions {
  readonly source: MembershipSource;
  readonly key: PrivateKey;
  readonly dispatcher: Dispatcher;
  readonly registry: Registry;
  readonly log: Logger;
  /** How long it keeps a leased prefix before it takes another (draft-templin-6man-omni-47 §21). Unset: for good. */
  readonly prefixLifetimeMs?: number;
  /** Hears, in one line, each change in how the host is doing. */
  report(state: string): void;
}

interface Running {
  readonly runtime: ClientRuntime;
  readonly keyring: Keyring;
  readonly leases: HostLeases;
  membership: Membership;
  addresses: readonly Address[];
  /** The prefixes that are on its device: those of the families that it can use. */
  usable: readonly Prefix[];
}

export class Host {
  readonly #options: HostOptions;
  #running: Running | undefined;
  #routeFailure: string | undefined;
  #reported: string | undefined;

  constructor(options: HostOptions) {
    this.#options = options;
  }

  /** Rejects if the Client cannot be started. Either way its device and routes go, and its leases stay. */
  async run(signal: AbortSignal): Promise<void> {
    using netlink = Netlink.open();
    const fatal = Promise.withResolvers<never>();
    const controller = new Controller(this.#options, {
      name: "host",
      intervalMs: INTERVAL_MS,
      reconcile: () => this.#reconcile(netlink).then(() => this.#report(), fatal.reject),
    });
    controller.wake();
    try {
      await Promise.race([aborted(signal, this), fatal.promise]);
    } finally {
      await controller.stop();
      await this.#leave();
    }
  }

  whyNotReady(): string | undefined {
    if (!this.#running) return this.#options.source.failure ?? "starting";
    return this.#running.runtime.whyNotReady() ?? this.#running.leases.failure ?? this.#routeFailure;
  }

  #report(): void {
    const state = this.#describe();
    if (state !== this.#reported) this.#options.report(state);
    this.#reported = state;
  }

  #describe(): string {
    const cause = this.whyNotReady();
    if (cause || !this.#running) return `Waiting: ${cause}`;
    const { membership, runtime, usable } = this.#running;
    const prefixes = usable.map(formatPrefix).join(" and ");
    const { failure } = this.#options.source;
    const joined = `Joined link ${membership.link} as ${membership.name}, with ${prefixes} on ${runtime.device.name}`;
    return failure ? `${joined}. Its settings may be out of date: ${failure}` : joined;
  }

  async #reconcile(netlink: Netlink): Promise<void> {
    const membership = this.#options.source.current;
    if (this.#running && !isSameClient(this.#running.membership, membership)) await this.#leave();
    if (!membership) return;
    const routed = await sourceAddresses(peersOf(membership), membership.reach);
    const found = routed.length > 0 ? routed : fallbackAddresses(netlink, membership);
    this.#running ??= this.#start(membership, found);

    const running = this.#running;
    const addresses = found.length > 0 ? found : running.addresses;
    if (membership !== running.membership || addresses.join() !== running.addresses.join()) {
      Object.assign(running, { membership, addresses });
      running.runtime.configure(configOf(membership, addresses, running.keyring));
    }
    const families = usableFamilies(netlink);
    const wants = membership.wants.filter(({ family }) => families.includes(family));
    running.leases.sync(wants);
    try {
      refuseAdvertisements(running.runtime.device.name);
      const own = ownPrefixes(running);
      const usable = own.filter(({ address }) => families.includes(familyOf(address)));
      routeIntoLink(netlink, running.runtime.device, usable, membership.reach);
      running.usable = usable;
      const needsIpv6 = wants.length + usable.length === 0 && membership.wants.length + own.length > 0;
      this.#routeFailure = needsIpv6 ? "IPv6 is off on this host, and the link gives it no IPv4" : undefined;
    } catch (error) {
      this.#routeFailure = (error as Error).message;
    }
  }

  #start(membership: Membership, addresses: readonly Address[]): Running {
    const { key, dispatcher, registry, log } = this.#options;
    const { link, name, port } = membership;
    const keyring = new Keyring(idOf(membership));
    keyring.own = { current: key };
    const runtime = new ClientRuntime({
      ...{ link, name, port, dispatcher, registry, log },
      config: configOf(membership, addresses, keyring),
      held: [],
      onLost: (holderId, message) => leases.lost(holderId, message),
    });
    const leases = new HostLeases(runtime, name, this.#options.prefixLifetimeMs);
    return { runtime, keyring, leases, membership, addresses, usable: [] };
  }

  async #leave(): Promise<void> {
    const running = this.#running;
    this.#running = undefined;
    await running?.runtime.remove({ keepLeases: true });
  }
}

function idOf({ config, name }: Membership): string {
  return nodeId(config.settings.identity, "client", name);
}

function isSameClient(old: Membership, now: Membership | undefined): boolean {
  return now !== undefined && idOf(old) === idOf(now) && old.port === now.port;
}

function configOf(membership: Membership, addresses: readonly Address[], keyring: Keyring): RuntimeConfig {
  membership.fill(keyring);
  return { ...membership.config, addresses, keyring };
}

/**
 * Underlay addresses for a host with no route to any neighbor: those that the static link lists for it, or
 * else any that it has outside the link.
 */
function fallbackAddresses(netlink: Netlink, { addresses, reach, config }: Membership): Address[] {
  if (!addresses) return [];
  const overlay = [...reach, ...(config.statics?.own ?? []), INNER_PREFIX];
  const own = netlink
    .listUsableAddresses()
    .filter(
      ({ address, ifindex }) => ifindex !== LOOPBACK && !overlay.some((prefix) => contains(prefix, address)),
    )
    .map(({ address }) => address);
  const expected = own.filter((address) => addresses.includes(address));
  return expected.length > 0 ? expected : own;
}

function ownPrefixes({ membership, leases }: Running): Prefix[] {
  return [...(membership.config.statics?.own ?? []), ...leases.prefixes];
}

function peersOf({ config: { settings, statics } }: Membership): Endpoint[] {
  return [...settings.servers, ...(statics?.neighbors ?? [])].flatMap(endpointsOf);
}
