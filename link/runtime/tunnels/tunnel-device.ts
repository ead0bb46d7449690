/**
 * A tunnel device is the TAP device of one configured tunnel, with its addresses and its entries in the kernel's
 * maps. Those outlive the process, so the kernel goes on carrying what it can during a restart.
 */
import { randomBytes } from "node:crypto";
import type { Logger } from "../../../process/log.ts";
import { Tap } from "../../datapath/devices/tap.ts";
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import { syncAddresses } from "../../datapath/netlink/diff.ts";
import type { InterfaceAddress, Netlink } from "../../datapath/netlink/index.ts";
import { openDtls } from "../../datapath/sockets/dtls.ts";
import { listenersOf } from "../../encap/table.ts";
import type { PacketEffect } from "../../protocol/effects.ts";
import { ConfiguredTunnel } from "../../protocol/tunnel/tunnel.ts";
import type { Listeners } from "../../underlay/ip/listeners.ts";
import type { UnderlayRoute } from "../../underlay/ip/underlay-routes.ts";
import { isLinkLocal } from "../../wire/aero/aero-address.ts";
import type { DropReason } from "../../wire/drop.ts";
import type { ListenerKey } from "../../wire/encap/config.ts";
import type { TunnelPlan } from "../../wire/encap/tunnel-plan.ts";
import { isatapAddress } from "../../wire/encap/vet.ts";
import { type Prefix, prefixOf } from "../../wire/ip/address.ts";
import { EventLoop } from "../event-loop.ts";
import { mirrorTunnel, type RangeKey } from "./kernel-tunnel.ts";
import type { Placement } from "./placement.ts";

export interface TunnelHost {
  readonly netlink: Netlink;
  readonly listeners: Listeners;
  readonly log: Logger;
  /** The port of the Relay that runs it, or 0. */
  readonly rolePort: number;
  /** Without them, every packet takes user space. */
  maps(): KernelMaps | undefined;
  /** If not, the Relay's own entry says so, and the kernel leaves every packet alone. */
  mayUseKernel(): boolean;
  countDrop(reason: DropReason): void;
  countCarried(bytes: number): void;
  /** Its health or its routes may have changed. */
  onChange(): void;
}

/** What the kernel has, of every device. It is listed once for all the tunnels. */
export interface Present {
  readonly addresses: readonly InterfaceAddress[];
  readonly ranges: readonly RangeKey[];
}

export class TunnelDevice {
  readonly tunnel: ConfiguredTunnel;
  readonly tap: Tap;
  readonly loop: EventLoop<PacketEffect>;
  readonly listeners: readonly ListenerKey[];
  /** Whether the kernel carries what fits. */
  isInKernel = false;
  /** What is to be routed into it. */
  routes: readonly Prefix[] = [];
  readonly #host: TunnelHost;
  #route: UnderlayRoute;
  #reported: readonly unknown[] = [];

  constructor(host: TunnelHost, deviceName: string, { identity, route }: Placement) {
    this.#host = host;
    this.#route = route;
    this.listeners = listenersOf(identity.encapsulation);
    this.tunnel = new ConfiguredTunnel(identity, { randomBytes, wallClock: Date.now, openDtls });
    this.loop = new EventLoop<PacketEffect>(this.tunnel, {
      apply: (effect) => this.#apply(effect),
      afterEvent: () => this.#reportChange(),
      // One tunnel's fault must not end the Relay.
      catchesTimers: true,
      onPacketError: (err) => {
        host.countDrop("malformed");
        host.log.error({ err }, "a tunnel's packet could not be handled");
      },
    });
    this.tap = new Tap(host.netlink, deviceName, (packet) =>
      this.loop.handlePacket((now) => this.tunnel.send(now, packet)),
    );
    this.loop.handlePacket((now) => this.tunnel.start(now));
  }

  /** Brings the device and the kernel's maps in line. Returns false if the device has been deleted. */
  follow(plan: TunnelPlan, route: UnderlayRoute, present: Present): boolean {
    const { tunnel, tap } = this;
    const { advertised, identity } = tunnel;
    this.#route = route;
    this.loop.handlePacket((now) => tunnel.wake(now));
    if (!tap.keepUp(tunnel.mtu)) return false;
    const learned = advertised
      ? [{ address: isatapAddress(advertised.prefix, identity.local), length: 128 }]
      : [];
    const { ifindex } = tap;
    syncAddresses(
      this.#host.netlink,
      present.addresses.filter((it) => it.ifindex === ifindex && !isLinkLocal(it.address)),
      [...plan.addresses, ...learned].map((address) => ({ ...address, ifindex })),
    );
    this.routes = advertised?.routes ?? plan.routes;
    tunnel.ranges = {
      sources: [
        ...plan.routes,
        ...plan.sources,
        ...plan.addresses.map(({ address, length }) => prefixOf(address, length)),
      ],
      destinations: [
        ...plan.destinations,
        ...plan.addresses.map(({ address }) => ({ address, length: 128 })),
      ],
    };
    const maps = this.#host.maps();
    this.isInKernel =
      maps !== undefined &&
      mirrorTunnel(maps, { rolePort: this.#host.rolePort, device: ifindex }, tunnel, route, present.ranges) &&
      this.#host.mayUseKernel();
    return true;
  }

  stop(): void {
    this.loop.stop();
    this.tap.close();
  }

  #reportChange(): void {
    const { tunnel } = this;
    const facts = [
      tunnel.health,
      tunnel.mtu,
      tunnel.onlyPath?.isUnreachable,
      tunnel.advertised?.routes.length,
    ];
    if (facts.some((value, index) => value !== this.#reported[index])) this.#host.onChange();
    this.#reported = facts;
  }

  #apply(effect: PacketEffect): void {
    const { listeners, countDrop, countCarried } = this.#host;
    if (effect.kind === "drop") countDrop(effect.reason);
    else if (effect.kind === "carried") countCarried(effect.bytes);
    else {
      const isTaken =
        effect.kind === "send"
          ? listeners.send(this.#route.departure, effect)
          : this.tap.write(effect.packet);
      if (!isTaken) countDrop("kernel_refused");
    }
  }
}
