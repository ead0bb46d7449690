/** One configured tunnel on a real device and a real clock. The device, and what the kernel does for it, outlive it. */
import { randomBytes } from "node:crypto";
import type { Logger } from "../../../process/log.ts";
import type { Millis } from "../../core/timers.ts";
import { monotonicMillis } from "../../datapath/clock.ts";
import { Tap } from "../../datapath/devices/tap.ts";
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import { syncAddresses } from "../../datapath/netlink/diff.ts";
import type { InterfaceAddress, Netlink } from "../../datapath/netlink/index.ts";
import { openDtls } from "../../datapath/sockets/dtls.ts";
import type { TunnelEffect } from "../../protocol/tunnel/model.ts";
import { ConfiguredTunnel } from "../../protocol/tunnel/tunnel.ts";
import type { Listeners } from "../../underlay/ip/listeners.ts";
import type { UnderlayRoute } from "../../underlay/ip/underlay-routes.ts";
import { isLinkLocal } from "../../wire/aero/aero-address.ts";
import type { Drop, DropReason } from "../../wire/drop.ts";
import { type ListenerKey, listenersOf } from "../../wire/encap/config.ts";
import type { TunnelPlan } from "../../wire/encap/tunnel-plan.ts";
import { isatapAddress } from "../../wire/encap/vet.ts";
import { type Prefix, prefixOf } from "../../wire/ip/address.ts";
import { Alarm } from "../alarm.ts";
import { mirrorTunnel, type RangeKey } from "./kernel-tunnel.ts";
import type { Placement } from "./placement.ts";

export interface TunnelHost {
  readonly netlink: Netlink;
  readonly doors: Listeners;
  readonly log: Logger;
  /** The port of the Relay that runs it, or 0. */
  readonly station: number;
  /** Nothing leaves every packet to user space. */
  maps(): KernelMaps | undefined;
  /** If not, the station's own entry says so, and the kernel leaves every packet alone. */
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

export class RunningTunnel {
  readonly tunnel: ConfiguredTunnel;
  readonly device: Tap;
  readonly doors: readonly ListenerKey[];
  /** Whether the kernel carries what fits. */
  isInKernel = false;
  /** What is to be routed into it. */
  routes: readonly Prefix[] = [];
  readonly #host: TunnelHost;
  readonly #alarm = new Alarm(() => this.run((now) => this.tunnel.wake(now)));
  #way: UnderlayRoute;
  #shown: readonly unknown[] = [];

  constructor(host: TunnelHost, deviceName: string, { identity, way }: Placement) {
    this.#host = host;
    this.#way = way;
    this.doors = listenersOf(identity.encapsulation);
    this.tunnel = new ConfiguredTunnel(identity, { randomBytes, wallClock: Date.now, openDtls });
    this.device = new Tap(host.netlink, deviceName, (packet) =>
      this.run((now) => this.tunnel.send(now, packet)),
    );
    this.run((now) => this.tunnel.start(now));
  }

  /** Brings the device and the kernel's maps in line. Returns false if the device has been deleted. */
  follow(plan: TunnelPlan, way: UnderlayRoute, present: Present): boolean {
    const { tunnel, device } = this;
    const { advertised, identity } = tunnel;
    this.#way = way;
    this.run((now) => tunnel.wake(now));
    if (!device.keepUp(tunnel.mtu)) return false;
    const learned = advertised
      ? [{ address: isatapAddress(advertised.prefix, identity.local), length: 128 }]
      : [];
    const { ifindex } = device;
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
      mirrorTunnel(maps, { rolePort: this.#host.station, device: ifindex }, tunnel, way, present.ranges) &&
      this.#host.mayUseKernel();
    return true;
  }

  /** Should bytes from outside find a bug, it costs that packet and not the process. */
  run(event: (now: Millis) => (TunnelEffect | Drop)[]): void {
    const { tunnel } = this;
    try {
      for (const effect of event(monotonicMillis())) this.#apply(effect);
    } catch (err) {
      this.#host.countDrop("malformed");
      this.#host.log.error({ err }, "a tunnel's packet could not be handled");
    }
    this.#alarm.set(tunnel.nextWake());
    const shown = [
      tunnel.health,
      tunnel.mtu,
      tunnel.onlyLeg?.isUnreachable,
      tunnel.advertised?.routes.length,
    ];
    if (shown.some((value, index) => value !== this.#shown[index])) this.#host.onChange();
    this.#shown = shown;
  }

  stop(): void {
    this.#alarm.stop();
    this.device.close();
  }

  #apply(effect: TunnelEffect | Drop): void {
    const { doors, countDrop, countCarried } = this.#host;
    if (effect.kind === "drop") countDrop(effect.reason);
    else if (effect.kind === "carried") countCarried(effect.bytes);
    else {
      const isTaken =
        effect.kind === "send"
          ? doors.send(this.#way.departure, effect.remote, effect.packet)
          : this.device.write(effect.packet);
      if (!isTaken) countDrop("kernel_refused");
    }
  }
}
