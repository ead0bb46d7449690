/**
 * The far ends are a tunnel's static neighbors: one router, any ISATAP or VET host in a range, or the routers of a
 * VET host. They decide who may send through the tunnel, and which of them a packet is for.
 */

import { isLinkLocal } from "../../wire/aero/aero-address.ts";
import type { FarEnd } from "../../wire/encap/tunnel-plan.ts";
import {
  type Advertised,
  answerSolicitation,
  isatapAddress,
  LINK_LOCAL,
  locatorOf,
} from "../../wire/encap/vet.ts";
import { type Address, contains, familyOf, type Prefix } from "../../wire/ip/address.ts";
import { inIcmpv6 } from "../../wire/ip/icmp.ts";
import { type IpPacket, parseIp } from "../../wire/ip/ip.ts";
import { parseHostMessage } from "../../wire/nd/router-discovery.ts";
import type { Ranges, TunnelContext } from "./model.ts";
import { RouterProbe } from "./router-probe.ts";
import type { TunnelPath } from "./tunnel-path.ts";

const ADVERTISED_SECONDS = 1800; // RFC 4861 §6.2.1
/** Ours: with these, an RA fits 1280 bytes. */
const MAX_ADVERTISED_ROUTES = 32;

export interface FarEnds {
  admits(remote: Address): boolean;
  nextHop(destination: Address): Address | undefined;
  /** Whether that far end may send from this inner address. */
  vouches(remote: Address, source: Address): boolean;
  /** Takes an SCMP message that is not an error. */
  hear?(remote: Address, message: Buffer): void;
  /** Takes a packet from a link-local address. */
  hearPacket?(remote: Address, packet: IpPacket): void;
  /** What a router has told us, if we are a host. */
  readonly advertised?: Omit<Advertised, "seconds">;
}

export interface FarOwner {
  readonly context: TunnelContext;
  readonly local: Address;
  ranges(): Ranges;
  pathTo(remote: Address): TunnelPath;
}

export function farEnds(far: FarEnd, owner: FarOwner): FarEnds {
  if (far.kind === "hosts") return hosts(far.locators, far.prefix, owner);
  if (far.kind === "routers") return new Routers(far.addresses, owner);
  return {
    admits: (remote) => remote === far.address,
    nextHop: () => far.address,
    vouches: (_, source) => owner.ranges().sources.some((range) => contains(range, source)),
  };
}

/** A host's address names its locator, so no state is needed to reach it or to check it (RFC 5214 §7.3). */
function hosts(locators: Prefix, prefix: Prefix, { local, ranges, pathTo, context }: FarOwner): FarEnds {
  const answer = (message: Buffer, inScmp: boolean): Buffer | undefined => {
    const routes = ranges()
      .destinations.filter(({ address }) => familyOf(address) === 6)
      .slice(0, MAX_ADVERTISED_ROUTES);
    return (
      answerSolicitation(message, { prefix, routes, seconds: ADVERTISED_SECONDS }, inScmp) ??
      void context.drop("unexpected")
    );
  };
  const admits = (remote: Address): boolean => contains(locators, remote) && remote !== local;
  return {
    admits,
    nextHop(destination) {
      const locator = contains(prefix, destination) ? locatorOf(destination) : undefined;
      return locator !== undefined && admits(locator) ? locator : undefined;
    },
    vouches: (remote, source) => contains(prefix, source) && locatorOf(source) === remote,
    hear(remote, message) {
      const advertisement = answer(message, true);
      if (advertisement) pathTo(remote).encapsulation.signaling?.sendDiscovery(advertisement);
    },
    hearPacket(remote, packet) {
      const { source, payload } = packet;
      const isValid =
        isLinkLocal(source) &&
        locatorOf(source) === remote &&
        parseHostMessage(packet).kind === "router-solicitation";
      const advertisement = isValid ? answer(payload, false) : void context.drop("unexpected");
      if (advertisement)
        pathTo(remote).send(
          parseIp(inIcmpv6(advertisement, isatapAddress(LINK_LOCAL, local), source)) as IpPacket,
        );
    },
  };
}

/** A host takes packets from every router on its list, and sends to the first that answers. */
class Routers implements FarEnds {
  readonly #context: TunnelContext;
  readonly #probes = new Map<Address, RouterProbe>();
  advertised: FarEnds["advertised"];

  constructor(addresses: readonly Address[], { context, local, pathTo }: FarOwner) {
    this.#context = context;
    for (const router of new Set(addresses)) {
      const probe = new RouterProbe(context, local, (message) =>
        pathTo(router).encapsulation.signaling?.sendDiscovery(message),
      );
      this.#probes.set(router, probe);
      context.after(0, () => probe.prober.start());
    }
  }

  admits(remote: Address): boolean {
    return this.#probes.has(remote);
  }

  nextHop(): Address | undefined {
    return this.#probes.entries().find(([, probe]) => probe.isUsable)?.[0];
  }

  vouches(_: Address, source: Address): boolean {
    return this.advertised?.routes.some((route) => contains(route, source)) === true;
  }

  hear(remote: Address, message: Buffer): void {
    const advertised = this.#probes.get(remote)?.hear(message);
    if (!advertised) return void this.#context.drop("unexpected");
    if (remote === this.nextHop()) this.advertised = advertised;
  }
}
