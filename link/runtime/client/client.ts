import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { monotonicMillis } from "../../datapath/clock.ts";
import { removeOffloadDevices } from "../../datapath/devices/offload-devices.ts";
import type { Dispatcher } from "../../datapath/dispatcher.ts";
import { inheritingFlows } from "../../datapath/maps/inherit-flows.ts";
import { ALL_PAIRINGS, NO_ROLE } from "../../datapath/maps/layout.ts";
import { shimBytesOf } from "../../encap/table.ts";
import { judgeClock } from "../../protocol/auth/clock.ts";
import { Client, type Held } from "../../protocol/client/client.ts";
import type { Environment } from "../../protocol/context.ts";
import type { PathState } from "../../protocol/effects.ts";
import type { Attachment, StackReason } from "../../protocol/forwarding/forwarding-table.ts";
import type { Holder, LeaseAnswer, Want } from "../../protocol/model.ts";
import type { Direction } from "../../protocol/multicast/client-groups.ts";
import type { UnderlayStatus } from "../../underlay/ip/interfaces.ts";
import type { ListenerDatagram } from "../../underlay/ip/listeners.ts";
import type { Arrival } from "../../underlay/ip/underlay-socket.ts";
import type { WireGuardRunner } from "../../underlay/underlay.ts";
import { formatEndpoint } from "../../wire/ip/address.ts";
import type { Batch } from "../../wire/ip/batch.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import { groupMac } from "../../wire/ip/multicast-address.ts";
import { type BatchedEffect, sendBatch } from "../batches.ts";
import type { EventLoop } from "../event-loop.ts";
import type { Inspection } from "../inspection/inspection.ts";
import { measureNodeDrops, type Readings } from "../metrics.ts";
import { KernelBareMirror } from "../mirror/bare.ts";
import { publish } from "../publish.ts";
import type { RuntimeConfig } from "../role-config.ts";
import { type FastPath, RoleRuntime, type RuntimeOptions } from "../role-runtime.ts";
import { type DataPath, partialDataPath, UserSpaceRoles } from "./data-path.ts";
import { DeviceChecks, type Extent } from "./device-checks.ts";
import { ClientDevices, type IsolatedDirections } from "./devices.ts";
import { pendingEncryption } from "./encryption-progress.ts";
import { GroupSockets } from "./group-sockets.ts";
import { KernelForms } from "./kernel-forms.ts";
import { ClientListeners } from "./listeners.ts";

export interface ClientRuntimeOptions extends RuntimeOptions {
  readonly inspection?: Inspection;
  /** The name under which the Client is enrolled. */
  readonly name: string;
  readonly dispatcher: Dispatcher;
  /** All that the node held before a restart. */
  readonly held: readonly Held[];
  /** A Server says that the holder no longer has its prefixes. They are no longer routed. */
  readonly onLost: (holderId: string, message: string) => void;
  /** The verdict of a pod's policies on multicast, which the host's firewall never sees. */
  readonly admits?: (holderId: string, direction: Direction, packet: IpPacket) => boolean;
}

export interface ClientStatus {
  readonly servers: { id: number; address: string; state: PathState }[];
  readonly underlays?: UnderlayStatus[];
  /** Unset while no Server's clock is known to be far from ours. */
  readonly clockWarning?: string;
  readonly dataPath: DataPath;
}

/** How long leaving a link waits for Servers to confirm the Releases. */
const LEAVE_WAIT = { tries: 30, gapMs: 100 } as const;

/** A Client runtime runs a node's Client on one link, with the devices that its pods and its host reach it by. */
export class ClientRuntime {
  readonly #options: ClientRuntimeOptions;
  readonly #runtime: RoleRuntime<Client>;
  readonly #role: Client;
  readonly #loop: EventLoop<BatchedEffect>;
  readonly #dispatcher: Dispatcher;
  readonly #devices: ClientDevices;
  readonly #bare: KernelBareMirror;
  readonly #forms: KernelForms;
  readonly #groupSockets: GroupSockets;
  readonly #listeners = new ClientListeners((datagram, arrival) => this.#onListener(datagram, arrival));
  readonly #waiting = new Map<string, PromiseWithResolvers<LeaseAnswer>>();
  readonly #userSpaceRoles = new UserSpaceRoles();
  /** The link's. The role is given it only once its listeners are open. */
  readonly #checks: DeviceChecks;
  #encapsulation: RuntimeConfig["encapsulation"];
  #isBatching = false;

  constructor(options: ClientRuntimeOptions) {
    const { held, dispatcher, port, log } = options;
    this.#options = options;
    this.#dispatcher = dispatcher;
    this.#encapsulation = options.config.encapsulation;
    this.#bare = new KernelBareMirror({
      port,
      maps: dispatcher.maps,
      underlay: () => this.#runtime.network.underlay,
      hasFastPath: () => this.#runtime.config.fastPath,
      onError: (err) => log.error({ err }, "cannot write the kernel's maps"),
    });
    this.#runtime = this.#createRuntime();
    this.#role = this.#runtime.role;
    this.#loop = this.#runtime.loop;
    this.#forms = this.#openForms();
    this.#groupSockets = new GroupSockets({
      log,
      onSubscribed: (subscription) => this.#loop.run((now) => this.#role.subscribed(now, subscription)),
      onDatagram: (datagram) => this.#loop.handlePacket((now) => this.#role.receiveShared(now, datagram)),
    });
    try {
      this.#devices = this.#openDevices();
    } catch (error) {
      void this.#runtime.stop();
      throw error;
    }
    this.#checks = new DeviceChecks();
    this.#runtime.onStop(this.#checks.stop);
    const resolve = (quote: Buffer): void => this.#loop.handlePacket((now) => this.#role.resolve(now, quote));
    dispatcher.listen(port, {
      unresolved: resolve,
      silent: (number, slot) => this.#onUnanswered(number, slot),
    });
    publish(this.#runtime, options, {
      health: () => ({ notReady: this.whyNotReady() }),
      readings: () => this.#readings(),
      client: { resolve, hasEncapsulation: () => this.#encapsulation !== undefined },
    });
    measureNodeDrops(options.registry, () => dispatcher.maps.counters.getCopies({ value: NO_ROLE }));
    inheritingFlows(
      () => {
        this.#runtime.start();
        this.#devices.restore(held);
      },
      (err) => log.warn({ err }, "cannot tell conntrack of the flows from before the upgrade"),
    );
  }

  /** The link's TAP device. */
  get device(): { readonly name: string; readonly ifindex: number } {
    return this.#devices.tap;
  }

  /** Unset while the Client has no WireGuard device. */
  get wireGuard(): WireGuardRunner | undefined {
    return this.#runtime.network.underlay.sessions?.runner;
  }

  /** What this node's roles have yet to do in the link's mode of encryption. */
  pendingEncryption(): string | undefined {
    return pendingEncryption(this.#dispatcher.maps, this.#options.port, this.#runtime.config);
  }

  configure(config: RuntimeConfig): void {
    this.#encapsulation = config.encapsulation;
    this.#runtime.configure({ ...config, encapsulation: this.#runtime.config.encapsulation });
  }

  /** Asks for prefixes by DHCPv6. A time-out is "unavailable", and leaves no lease behind. */
  request(holder: Holder, wants: readonly Want[], timeoutMs: number): Promise<LeaseAnswer> {
    const waiting = this.#waiting.get(holder.id) ?? Promise.withResolvers<LeaseAnswer>();
    this.#waiting.set(holder.id, waiting);
    this.#loop.run((now) => this.#role.request(now, holder, wants, timeoutMs));
    return waiting.promise;
  }

  /** Call it before a pod's veth comes up, so that no packet escapes the source check. */
  attach(holderId: string, attachment: Attachment): void {
    if (attachment.kind === "pod") this.#devices.addPod(holderId, attachment.ifindex);
    this.#loop.run((now) => this.#role.attach(now, holderId, attachment));
  }

  /** Keeps the pod's flows in the host's stack, as `ROUTE` in datapath/maps/layout.ts says. Reasons outlast a restart. */
  viaStack(holderId: string, reason: StackReason, on: boolean): void {
    this.#loop.run((now) => this.#role.viaStack(now, holderId, reason, on));
  }

  /** Gives all that the pod sends this DSCP. It outlasts a restart. */
  setTrafficClass(holderId: string, dscp: number): void {
    this.#devices.updatePod(holderId, { marks: true, dscp });
  }

  /** In these directions, passes none of the pod's packets that the policy table has not seen. It outlasts a restart. */
  isolate(holderId: string, directions: IsolatedDirections): void {
    this.#devices.updatePod(holderId, directions);
  }

  /** Stops the holder's traffic at once, and tells a Server in the background. Repeatable. */
  release(holderId: string): void {
    this.#loop.run((now) => this.#role.release(now, holderId));
    this.#devices.removePod(holderId);
  }

  status(): ClientStatus {
    const { network } = this.#runtime;
    const servers = this.#role
      .servers()
      .map(({ id, peer, state }) => ({ id, address: formatEndpoint(network.endpointOf(peer)), state }));
    const clockWarning = this.#role
      .servers()
      .map(({ id, nodeId }) => judgeClock(this.#role.authenticator.clockOffsetMs(nodeId), `Server ${id}`))
      .find(Boolean);
    return { servers, underlays: network.status(), clockWarning, dataPath: this.#dataPath() };
  }

  whyNotReady(): string | undefined {
    const { statics, settings } = this.#runtime.config;
    if (this.#role.servers().some(({ state }) => state === "up") || this.#role.reachesStaticNeighbor)
      return undefined;
    const { servers, underlays, clockWarning } = this.status();
    const cause = this.#runtime.whyNotReady() ?? clockWarning;
    if (cause) return cause;
    if (statics?.neighbors.length) return `no neighbor answers at UDP port ${this.#options.port}`;
    if (underlays?.every(({ state }) => state !== "up"))
      return `no underlay is up on this node: ${underlays.map(({ name, state }) => `${name} is ${state}`).join(", ")}`;
    if (servers.length > 0)
      return `no Server answers at UDP ${servers.map(({ address }) => address).join(", ")}`;
    return settings.servers.length === 0
      ? "the link has no Server yet"
      : "no Server has an address of a family that this node has";
  }

  async stop(options?: { keepDevices?: boolean }): Promise<void> {
    this.#dispatcher.unlisten(this.#options.port);
    this.#groupSockets.closeAll();
    this.#listeners.keep([]);
    this.#forms.close();
    this.#devices.tap.close();
    for (const { resolve } of this.#waiting.values())
      resolve({ kind: "unavailable", message: "the Client is stopping" });
    this.#waiting.clear();
    await this.#runtime.stop(options);
  }

  /** Leaves the link: releases every prefix, and removes the devices and the map entries. */
  async remove({ keepLeases = false } = {}): Promise<void> {
    for (const holderId of keepLeases ? [] : this.#role.holderIds()) this.release(holderId);
    for (let i = 0; i < LEAVE_WAIT.tries && this.#role.isReleasing; i++) await sleep(LEAVE_WAIT.gapMs);
    const { netlink } = this.#runtime.network;
    this.#devices.tap.close();
    netlink.deleteLink(this.device.ifindex);
    removeOffloadDevices(netlink, this.#options.port);
    this.#forms.removeVxlan();
    await this.stop({ keepDevices: false });
    this.#dispatcher.maps.removeRole(this.#options.port);
  }

  #createRuntime(): RoleRuntime<Client> {
    const { name, held, config } = this.#options;
    const admits: Environment["admits"] = (...question) => this.#admits(...question);
    const whyNotForm: Environment["whyNotForm"] = (...question) => this.#forms.whyNot(...question);
    return new RoleRuntime(
      { ...this.#options, config: { ...config, encapsulation: undefined } },
      {
        name: "client",
        maps: this.#dispatcher.maps,
        create: (given) =>
          new Client({
            ...given,
            environment: { ...given.environment, admits, whyNotForm },
            name,
            held,
            bare: this.#bare,
          }),
        apply: (effect) => this.#apply(effect),
        maintain: (isRoutine) => this.#maintain(this.#checks.next(isRoutine)),
      },
    );
  }

  #openDevices(): ClientDevices {
    const { port, config, dispatcher, log } = this.#options;
    const { network } = this.#runtime;
    return new ClientDevices({
      port,
      hasSegmentationDevice: config.settings.omni !== undefined,
      dispatcher,
      netlink: network.netlink,
      outgoingInterfaces: () => network.underlay.routes.outgoingInterfaces(),
      log,
      onPacket: (packet, from, label) => {
        if (label) return this.#forms.receive(label, packet);
        this.#loop.handlePacket((now) => {
          if (from === undefined) return this.#role.send(now, packet);
          const via = this.#bare.arrivalOf(from, packet);
          return via ? this.#role.receiveBare(now, via, packet) : this.#role.sendToGroup(now, from, packet);
        });
      },
    });
  }

  #openForms(): KernelForms {
    const { port, dispatcher, log } = this.#options;
    const { network, mirror, table } = this.#runtime;
    return new KernelForms({
      port,
      dispatcher,
      netlink: network.netlink,
      mirror,
      table,
      write: (label, packet) => this.#devices.tap.writeInForm(label, packet),
      onArrival: (form, via, packet) =>
        this.#loop.handlePacket((now) => this.#role.receiveInForm(now, form, via, packet)),
      onError: (err) => log.error({ err }, "cannot follow a change of MAC addresses"),
    });
  }

  #dataPath(): DataPath {
    const { config, network } = this.#runtime;
    if (!config.fastPath) return { mode: "userspace", detail: "the link's fastPath is off" };
    const { problem } = this.#listeners;
    return partialDataPath(this.#dispatcher.pairings, network.underlay.capabilities, [
      ...(problem ? [`the link's encapsulation is not in use, since ${problem}`] : []),
      ...this.#devices.faults,
      ...this.#userSpaceRoles.faults(monotonicMillis()),
    ]);
  }

  /** The pairs of inner and outer address family that the kernel can carry for this link. */
  #onUnanswered(number: number, slot: number): void {
    const found = this.#runtime.mirror.pathAt(number, slot);
    if (found) this.#loop.run((now) => this.#role.unanswered(now, found.neighbor.id, found.path));
  }

  #pairings(): number {
    return this.#runtime.network.underlay.capabilities.whyNoFastPath ? 0 : this.#dispatcher.pairings;
  }

  #admits(ifindex: number, direction: Direction, packet: IpPacket): boolean {
    const holderId = this.#devices.holderAt(ifindex);
    return holderId !== undefined && this.#options.admits?.(holderId, direction, packet) === true;
  }

  #readings(): Readings {
    const servers = this.#role.servers();
    const offsets = servers.map(({ nodeId }) => this.#role.authenticator.clockOffsetMs(nodeId) ?? 0);
    return {
      serversReachable: servers.filter(({ state }) => state === "up").length,
      clockOffset: Math.max(0, ...offsets.map(Math.abs)) / 1000,
    };
  }

  #apply(effect: BatchedEffect): void {
    const { network, counters } = this.#runtime;
    if (effect.kind === "deliver") {
      if (!this.#devices.tap.write(effect.packet)) counters.drop("kernel_refused");
    } else if (effect.kind === "deliver-batch") {
      if (!this.#devices.tap.writeGroPacket(effect.coalesced)) counters.drop("kernel_refused");
    } else if (effect.kind === "send") {
      const route = network.underlay.routes.to(effect.underlay, effect.peer.address);
      if (route.kind !== "route") counters.drop(route.kind);
      else if (!this.#listeners.send(route.departure, effect)) counters.drop("kernel_refused");
    } else if (effect.kind === "form-probe") {
      if (!this.#forms.send(effect.form, effect.via, effect.packet)) counters.drop("kernel_refused");
    } else if (effect.kind === "to-pod") {
      const { ifindex, group, packet } = effect;
      if (!this.#devices.tap.writeToPod(ifindex, groupMac(group), packet)) counters.drop("kernel_refused");
    } else if (effect.kind === "subscribe") {
      this.#groupSockets[effect.on ? "open" : "close"](effect.subscription);
    } else if (effect.kind === "answer") {
      this.#waiting.get(effect.holderId)?.resolve(effect.answer);
      this.#waiting.delete(effect.holderId);
    } else if (effect.kind === "lost") {
      this.#devices.removePod(effect.holderId);
      this.#options.onLost(effect.holderId, effect.message);
    }
  }

  #maintain(extent: Extent): FastPath {
    const { config } = this.#runtime;
    if (extent !== "none") this.#forms.keep(config.fastPath ? config.forms : []);
    this.#devices.maintain(config.settings.mtu, extent);
    if (extent !== "none") this.#keepEncapsulations();
    return { pairings: this.#pairings(), device: this.device.ifindex };
  }

  #keepEncapsulations(): void {
    const { config } = this.#runtime;
    this.#keepListeners();
    this.#keepBatching();
    this.#bare.maintain();
    this.#userSpaceRoles.check(monotonicMillis(), this.#dispatcher.maps, config);
  }

  /**
   * GSO and GRO are on only where the slow path has whole flows to carry. Elsewhere they would cost more than they
   * save, since the eBPF programs cannot forward a batch of datagrams.
   */
  #keepBatching(): void {
    const { config, network } = this.#runtime;
    const on = !config.fastPath || this.#pairings() !== ALL_PAIRINGS;
    const send = (batch: Batch): void =>
      this.#loop.handlePacket((now) => sendBatch(batch, (packet) => this.#role.send(now, packet)));
    this.#devices.tap.takeBatches(on ? send : undefined);
    if (on !== this.#isBatching) network.socket.takeBatches(on);
    this.#isBatching = on;
  }

  #keepListeners(): void {
    const { config, mirror, network } = this.#runtime;
    const usable = this.#listeners.follow(this.#encapsulation);
    mirror.leaveRoom(Math.max(this.#forms.shimBytes, usable ? shimBytesOf(usable) : 0));
    if (!isDeepStrictEqual(usable, config.encapsulation)) this.#runtime.amend({ encapsulation: usable });
    const addresses = network.underlay.routes.interfaces.flatMap((it) => it.addresses);
    this.#listeners.mirror(this.#dispatcher.maps, this.#options.port, usable, addresses);
  }

  #onListener(datagram: ListenerDatagram, { local, ifindex }: Arrival): void {
    const { network, counters } = this.#runtime;
    const underlay = network.underlay.routes.arrivedBy(local, ifindex)?.id;
    if (underlay === undefined) return void counters.drop("unknown_neighbor");
    // It waits in the queue of the neighbor at that address, whatever its source port.
    const peer = { address: datagram.peer.address, port: this.#options.port };
    this.#runtime.enqueue({ ...datagram, peer }, () =>
      this.#loop.handlePacket((now) => this.#role.receive(now, { ...datagram, underlay })),
    );
  }
}
