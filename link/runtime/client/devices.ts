import { readFileSync, writeFileSync } from "node:fs";
import type { Logger } from "../../../process/log.ts";
import {
  ensureOffloadDevice,
  type OffloadDevice,
  type OffloadDeviceKind,
} from "../../datapath/devices/offload-devices.ts";
import { hasOffload, segmentsTunnels } from "../../datapath/devices/offloads.ts";
import { Tap, type TapListener } from "../../datapath/devices/tap.ts";
import { ownerOfTunnelDevice } from "../../datapath/devices/tunnel-device.ts";
import { type Dispatcher, underlayKind } from "../../datapath/dispatcher.ts";
import { type ATTACHMENT, SLOW_PATH } from "../../datapath/maps/layout.ts";
import { ReadPosition } from "../../datapath/maps/read-position.ts";
import type { ValueOf } from "../../datapath/maps/struct.ts";
import type { Link, Netlink } from "../../datapath/netlink/index.ts";
import { sysctlFile } from "../../datapath/sysctl.ts";
import type { Held } from "../../protocol/client/client.ts";
import { isOverlay } from "../../underlay/ip/interfaces.ts";
import { CHECK_ROUNDS, type Extent } from "./device-checks.ts";

type StoredAttachment = ValueOf<typeof ATTACHMENT>;
export type IsolatedDirections = Pick<StoredAttachment, "isolatesIngress" | "isolatesEgress">;

export interface DeviceOptions {
  readonly port: number;
  /** An OMNI link needs a segmentation device. */
  readonly hasSegmentationDevice: boolean;
  readonly dispatcher: Dispatcher;
  readonly netlink: Netlink;
  /** The devices by which the Client reaches its neighbors. */
  readonly outgoingInterfaces: () => readonly number[];
  readonly log: Logger;
  readonly onPacket: TapListener;
}

/** What seldom changes, and costs more to check, is checked on one round in this many. */
const SLOW_ROUNDS = 30;

/** This keeps the eBPF programs on the devices that a Client uses: its TAP device, its pods' veths and the underlay's. */
export class ClientDevices {
  readonly #options: DeviceOptions;
  readonly #pods = new Map<string, number>();
  readonly #offloadDevices = new Map<OffloadDeviceKind, OffloadDevice>();
  readonly #readPosition: ReadPosition;
  #faults: readonly string[] = [];
  #round = 0;
  #tap: Tap;

  constructor(options: DeviceOptions) {
    this.#options = options;
    this.#readPosition = new ReadPosition(options.dispatcher.maps, options.port);
    this.#tap = this.#openTap();
  }

  get tap(): Tap {
    return this.#tap;
  }

  /** Why some packets miss the fast path. */
  get faults(): readonly string[] {
    const { withoutConntrack } = this.#options.dispatcher;
    return withoutConntrack && this.#pods.size > 0 ? [...this.#faults, withoutConntrack] : this.#faults;
  }

  addPod(holderId: string, ifindex: number): void {
    if (this.#pods.size === 0) this.#options.dispatcher.syncConntrack();
    this.#pods.set(holderId, ifindex);
    this.#register(ifindex);
    this.#options.dispatcher.hook("pod", ifindex);
  }

  holderAt(ifindex: number): string | undefined {
    return this.#pods.entries().find(([, each]) => each === ifindex)?.[0];
  }

  updatePod(holderId: string, change: Partial<StoredAttachment>): void {
    const ifindex = this.#pods.get(holderId);
    if (ifindex !== undefined) this.#register(ifindex, change);
  }

  /** The programs stay on the veth, and drop all that comes from it. */
  removePod(holderId: string): void {
    const ifindex = this.#pods.get(holderId);
    if (ifindex !== undefined) this.#options.dispatcher.maps.attachments.delete({ value: ifindex });
    this.#pods.delete(holderId);
  }

  /** Takes over the pods from before a restart, and forgets any other device of this Client. */
  restore(held: readonly Held[]): void {
    const { dispatcher, port } = this.#options;
    for (const { holder, attachment } of held) {
      if (attachment?.kind === "pod")
        this.#tolerate(attachment.ifindex, () => this.addPod(holder.id, attachment.ifindex));
    }
    const ours = new Set([
      this.#tap.ifindex,
      ...this.#offloadDevices.values().map(({ exit }) => exit),
      ...this.#pods.values(),
    ]);
    for (const [key, { rolePort }] of dispatcher.maps.attachments.entries(({ value }) => !ours.has(value))) {
      if (rolePort === port) dispatcher.maps.attachments.delete(key);
    }
  }

  maintain(mtu: number, extent: Extent): void {
    if (extent === "none") return void this.#readPosition.update();
    const { dispatcher, netlink, port, hasSegmentationDevice } = this.#options;
    const phase = this.#round++ % SLOW_ROUNDS;
    const isDue = (turn: number): boolean => extent === "all" || turn % CHECK_ROUNDS === phase % CHECK_ROUNDS;
    if (!this.#tap.keepUp(mtu)) {
      this.#tap.close();
      dispatcher.maps.attachments.delete({ value: this.#tap.ifindex });
      this.#tap = this.#openTap();
      this.#tap.keepUp(mtu);
    }
    dispatcher.hook("tap", this.#tap.ifindex);
    this.#readPosition.update();
    acceptLocalSources(this.#tap.name);
    if (hasSegmentationDevice)
      dispatcher.maps.segmentationDevices.set(
        { value: port },
        { value: this.#keepOffloadDevice("segmentation").entry },
      );
    // A host with no pods has no flows to carry, and its conntrack stays as it is.
    if (this.#pods.size > 0 && isDue(0)) dispatcher.syncConntrack();
    if (phase === 0) dispatcher.removeAbandonedRoles((ifindex) => netlink.getLink(ifindex) !== undefined);
    this.#keepGroDevice(this.#hookUnderlays(this.#hookTunnels()));
    for (const ifindex of this.#pods.values()) {
      if (isDue(ifindex)) this.#tolerate(ifindex, () => dispatcher.hook("pod", ifindex));
    }
  }

  #keepOffloadDevice(kind: OffloadDeviceKind): OffloadDevice {
    const { dispatcher, netlink, port } = this.#options;
    const [before, device] = [this.#offloadDevices.get(kind), ensureOffloadDevice(netlink, kind, port)];
    dispatcher.hook(kind, device.exit);
    if (before?.exit === device.exit) return device;
    if (before) dispatcher.maps.attachments.delete({ value: before.exit });
    this.#register(device.exit);
    this.#offloadDevices.set(kind, device);
    return device;
  }

  /** A device with GRO on is meant to merge what arrives. It cannot do so for a link, so our GRO device does. */
  #keepGroDevice(underlays: readonly Link[]): void {
    const { dispatcher, port: rolePort } = this.#options;
    const { groDevices } = dispatcher.maps;
    const served = new Set<number>();
    let device: OffloadDevice | undefined;
    for (const { index: ifindex, name, ethernet } of underlays) {
      this.#tolerate(ifindex, () => {
        if (!ethernet || !hasOffload(name, "gro")) return;
        device ??= this.#keepOffloadDevice("gro");
        groDevices.set({ rolePort, ifindex }, { value: device.entry });
        served.add(ifindex);
      });
    }
    groDevices.deleteAll((key) => key.rolePort === rolePort && !served.has(key.ifindex));
    this.#keepSplitter(device, underlays);
  }

  /** `SPLITTER` in datapath/maps/layout.ts says why. With no GRO device, nothing is merged. */
  #keepSplitter(groDevice: OffloadDevice | undefined, underlays: readonly Link[]): void {
    const { dispatcher, port } = this.#options;
    if (!dispatcher.keepsTunnelMarks) return;
    const [{ maps }, key] = [dispatcher, { value: port }];
    const cards = maps.vxlanDevices()?.get(key) ? underlays.filter(({ ethernet }) => ethernet) : [];
    if (groDevice && cards.some(({ name }) => segmentsTunnels(name)))
      maps.splitters()?.set(key, { ...this.#keepOffloadDevice("splitter"), groDevice: groDevice.entry });
    else maps.splitters()?.delete(key);
  }

  /**
   * Hooks the tunnel devices of the node's Relays, and removes any whose Relay has left. Returns the interfaces that
   * their packets leave by.
   */
  #hookTunnels(): number[] {
    const { dispatcher, netlink } = this.#options;
    const { maps } = dispatcher;
    return maps.tunnels.entries().flatMap(([{ value: ifindex }, { rolePort, path }]) => {
      const device = netlink.getLink(ifindex);
      if (!device || !maps.roles.get({ value: rolePort })) {
        if (device && ownerOfTunnelDevice(device.name) === rolePort) netlink.deleteLink(ifindex);
        maps.removeTunnel(ifindex);
        return [];
      }
      this.#tolerate(ifindex, () => {
        loosenSourceCheck(device.name);
        dispatcher.hook("tunnel", ifindex);
      });
      return path.map((it) => it.ifindex).filter(Boolean);
    });
  }

  /** Hooks the devices of the node's Servers and Relays too, which load no programs. Returns them all. */
  #hookUnderlays(ofTunnels: readonly number[]): Link[] {
    const { dispatcher, netlink, outgoingInterfaces } = this.#options;
    const isEncrypted = new Map([...ofTunnels, ...outgoingInterfaces()].map((ifindex) => [ifindex, false]));
    for (const [, { ifindex, encrypted }] of dispatcher.maps.underlays.entries()) {
      if (ifindex !== 0) isEncrypted.set(ifindex, encrypted);
    }
    const faults: string[] = [];
    const links = [...isEncrypted].flatMap(([ifindex, encrypted]) => {
      const link = netlink.getLink(ifindex);
      if (!link || isOverlay(link)) return [];
      const isKnown = link.ethernet || link.bare;
      const fault = isKnown
        ? this.#tolerate(ifindex, () => dispatcher.hook(underlayKind(link, encrypted), ifindex))
        : "it is neither Ethernet nor bare IP";
      if (fault) faults.push(`packets on ${link.name} go through user space: ${fault}`);
      return isKnown ? link : [];
    });
    this.#faults = faults.sort();
    return links;
  }

  #openTap(): Tap {
    const { netlink, port, onPacket } = this.#options;
    const tap = new Tap(netlink, `aerolink${port}`, onPacket, {
      length: SLOW_PATH.queue,
      onRead: (packets, isEmpty) => this.#readPosition.advance(packets, isEmpty),
    });
    this.#register(tap.ifindex);
    return tap;
  }

  #register(ifindex: number, change: Partial<StoredAttachment> = {}): void {
    const { dispatcher, port } = this.#options;
    const { attachments } = dispatcher.maps;
    // An entry from before a restart, or from the link's last port, has the pod's traffic class and isolation.
    attachments.set(
      { value: ifindex },
      { ...attachments.get({ value: ifindex }), ...change, rolePort: port },
    );
  }

  /** A device can vanish at any time, and one that will not take a program must not stop the others. Returns why it would not. */
  #tolerate(ifindex: number, hook: () => unknown): string | undefined {
    try {
      hook();
      return undefined;
    } catch (err) {
      const { netlink, log } = this.#options;
      const device = netlink.getLink(ifindex)?.name;
      if (device) log.warn({ err, device }, "cannot put the dispatcher on a device");
      return device && (err as Error).message;
    }
  }
}

/** ICMP errors from the link enter with this node's own address as their source. */
function acceptLocalSources(device: string): void {
  const file = sysctlFile(`ipv4/conf/${device}/accept_local`);
  if (Number(readFileSync(file, "utf8")) !== 1) writeFileSync(file, "1");
}

/** The node's own routes do not lead into a tunnel, so a strict rp_filter would refuse all that comes out. */
function loosenSourceCheck(device: string): void {
  const fileOf = (name: string): string => sysctlFile(`ipv4/conf/${name}/rp_filter`);
  const inForce = Math.max(...["all", device].map((name) => Number(readFileSync(fileOf(name), "utf8"))));
  if (inForce === 1) writeFileSync(fileOf(device), "2");
}
