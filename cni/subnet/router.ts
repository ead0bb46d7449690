/**
 * A Router is the IPv6 router that a pod's guests see: the access link of draft-templin-aerolink-55 §3.20, with the
 * Router Advertisement of §3.15.2.1. Frames and the time go in, frames come out; it does no I/O.
 */
import { RateLimit } from "../../link/core/rate-limit.ts";
import type { Millis } from "../../link/core/timers.ts";
import { ROUTER_MAC } from "../../link/datapath/devices/ethernet.ts";
import type { Frame } from "../../link/datapath/sockets/router-socket.ts";
import { buildDhcp, buildDuid, parseDhcp } from "../../link/wire/dhcp/dhcpv6.ts";
import { type Drop, drop } from "../../link/wire/drop.ts";
import { type Address, contains, firstHost, type Prefix, samePrefix } from "../../link/wire/ip/address.ts";
import { type IpPacket, PROTOCOL, parseIp } from "../../link/wire/ip/ip.ts";
import { groupMac } from "../../link/wire/ip/multicast-address.ts";
import { finishChecksum } from "../../link/wire/ip/offload.ts";
import {
  ALL_NODES,
  answerAddress,
  buildRouterAdvertisement,
  parseHostMessage,
} from "../../link/wire/nd/router-discovery.ts";
import { GATEWAYS, linkLocalOf, type SubnetRoute } from "../agent/host/routing/plan.ts";
import { firstSubnet, SUBNET_LENGTH } from "./carving.ts";
import { type Binding, Delegator } from "./delegator.ts";

export interface RouterOptions {
  /** Makes the server's DUID, which must outlast a restart. */
  readonly holderId: string;
  /** The pod's prefix: a /64 or shorter. */
  readonly prefix: Prefix;
  readonly podMac: Buffer;
  readonly mtu: number;
  /** From 0 up to 1. */
  readonly random: () => number;
}

/** All that a router has learned. */
export interface RouterState {
  readonly bindings: readonly Binding[];
  /** Addresses that guests took on the interface, oldest first. Kept only if its /64 can be delegated. */
  readonly hosts: readonly Address[];
}

export type Outcome = { readonly kind: "answer"; readonly frame: Frame } | { readonly kind: "noted" } | Drop;

export const NOTHING_LEARNED: RouterState = { bindings: [], hosts: [] };
export const MAX_MESSAGES_PER_SECOND = 50;
/** Beyond this the oldest is forgotten. */
export const MAX_HOSTS = 256;

/** Short, because Linux does not solicit when `accept_ra` is turned on for an interface that is up. */
export const ADVERTISEMENT_INTERVAL_MS = { min: 3_000, max: 8_000 } as const;
/** Long, so that guests keep their routes and addresses while the agent is down. */
const LIFETIMES = { routerSeconds: 9000, preferredSeconds: 14_400, validSeconds: 86_400 } as const;

export class Router {
  readonly #options: RouterOptions;
  readonly #delegator: Delegator;
  readonly #hosts = new Set<Address>();
  readonly #rate = new RateLimit(MAX_MESSAGES_PER_SECOND);
  #advertiseAt: Millis;

  constructor(options: RouterOptions, now: Millis, restored: RouterState) {
    const duid = buildDuid(Buffer.from(options.holderId, "hex"));
    this.#options = options;
    this.#delegator = new Delegator(options.prefix, duid, now, restored.bindings);
    this.#advertiseAt = now;
    for (const address of restored.hosts) this.#noteHost(address);
  }

  state(): RouterState {
    return { bindings: this.#delegator.bindings(), hosts: [...this.#hosts] };
  }

  /** The node's routes into the pod's prefix. What none of them covers goes to the pod itself. */
  routes(): SubnetRoute[] {
    const { prefix, podMac } = this.#options;
    const subnet = firstSubnet(prefix);
    const delegated = this.#delegator.bindings().map((it) => ({ destination: it.prefix, gateway: it.via }));
    // With the interface's own /64 delegated, the guests that have addresses in it keep them one by one.
    const shared = delegated.some(({ destination }) => samePrefix(destination, subnet));
    const onLink = shared ? [...this.#hosts].map(hostPrefix) : [subnet];
    return [
      { destination: hostPrefix(firstHost(prefix)), gateway: linkLocalOf(podMac) },
      ...delegated,
      ...onLink.map((destination) => ({ destination })),
    ];
  }

  /** Call about once a second. Gives the periodic advertisement when one is due. */
  tick(now: Millis): Frame | undefined {
    this.#delegator.expire(now);
    if (now < this.#advertiseAt) return undefined;
    const { min, max } = ADVERTISEMENT_INTERVAL_MS;
    this.#advertiseAt = now + min + this.#options.random() * (max - min);
    return { mac: groupMac(ALL_NODES), packet: this.#advertisement(ALL_NODES) };
  }

  receive(now: Millis, { mac, packet: bytes }: Frame): Outcome {
    if (!this.#rate.take(now)) return drop("limit");
    const packet = parseIp(bytes);
    if (packet.kind === "drop") return packet;
    if (packet.family !== 6) return drop("malformed");
    if (packet.protocol === PROTOCOL.udp) return this.#receiveDhcp(now, mac, packet);

    const message = parseHostMessage(packet);
    if (message.kind === "drop") return message;
    if (message.kind === "router-solicitation")
      return { kind: "answer", frame: { mac, packet: this.#advertisement(answerAddress(message)) } };
    this.#noteHost(message.target);
    return { kind: "noted" };
  }

  #receiveDhcp(now: Millis, mac: Buffer, packet: IpPacket): Outcome {
    // A veth offers checksum offload, and then never does the work.
    finishChecksum(packet);
    const message = parseDhcp(packet);
    const answer = message.kind === "drop" ? message : this.#delegator.answer(now, message);
    return answer.kind === "drop" ? answer : { kind: "answer", frame: { mac, packet: buildDhcp(answer) } };
  }

  #noteHost(address: Address): void {
    const { prefix } = this.#options;
    if (prefix.length < SUBNET_LENGTH || !contains(prefix, address) || address === firstHost(prefix)) return;
    this.#hosts.delete(address);
    this.#hosts.add(address);
    const [oldest] = this.#hosts;
    if (oldest !== undefined && this.#hosts.size > MAX_HOSTS) this.#hosts.delete(oldest);
  }

  #advertisement(destination: Address): Buffer {
    const { prefix, mtu } = this.#options;
    const router = { source: GATEWAYS[6], mac: ROUTER_MAC, mtu };
    return buildRouterAdvertisement({ ...router, ...LIFETIMES, destination, prefix: firstSubnet(prefix) });
  }
}

function hostPrefix(address: Address): Prefix {
  return { address, length: 128 };
}
