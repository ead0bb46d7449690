import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { monotonicMillis } from "../../datapath/clock.ts";
import { removeOffloadDevices } from "../../datapath/devices/offload-devices.ts";
import type { Dispatcher } from "../../datapath/dispatcher.ts";
import { kernelHasIpv6 } from "../../datapath/ipv6.ts";
import { inheritingFlows } from "../../datapath/maps/inherit-flows.ts";
import { ALL_PAIRINGS, NO_ROLE } from "../../datapath/maps/layout.ts";
import { judgeClock } from "../../protocol/auth/clock.ts";
import { Client, type Held } from "../../protocol/client/client.ts";
import type { Effect, PathState } from "../../protocol/effects.ts";
import type { Attachment, StackReason } from "../../protocol/forwarding/forwarding-table.ts";
import type { Holder, LeaseAnswer, Want } from "../../protocol/model.ts";
import type { Direction } from "../../protocol/multicast/client-groups.ts";
import type { UnderlayStatus } from "../../underlay/ip/interfaces.ts";
import type { Arrival } from "../../underlay/ip/underlay-socket.ts";
import { shimBytesOf } from "../../wire/encap/format.ts";
import type { Frame } from "../../wire/encap/frame.ts";
import { formatEndpoint } from "../../wire/ip/address.ts";
import type { Batch } from "../../wire/ip/batch.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import { groupMac } from "../../wire/ip/multicast-address.ts";
import { sendBatch } from "../batches.ts";
import { measureNodeDrops, type Readings } from "../metrics.ts";
import type { RoleTraits } from "../mirror/mirror.ts";
import { RoleRuntime, type RuntimeOptions } from "../role-runtime.ts";
import { type DataPath, partialDataPath, UserSpaceRoles } from "./data-path.ts";
import { ClientDevices, type IsolatedDirections } from "./devices.ts";
import { GroupSockets } from "./group-sockets.ts";
import { ClientListeners } from "./listeners.ts";

export interface ClientRuntimeOptions extends RuntimeOptions {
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
  readonly clockTrouble?: string;
  readonly dataPath: DataPath;
}

/** How long leaving a link waits for Servers to confirm the Releases. */
const LEAVE_WAIT = { tries: 30, gapMs: 100 } as const;

/** A node's Client on one link, with the devices that its pods and its host reach it by. */
export class ClientRuntime extends RoleRuntime<Client> {
  readonly #dispatcher: Dispatcher;
  readonly #devices: ClientDevices;
  readonly #onLost: ClientRuntimeOptions["onLost"];
  readonly #admits: ClientRuntimeOptions["admits"];
  readonly #groupSockets = new GroupSockets({
    log: this.log,
    onSubscribed: (subscription) => this.run((now) => this.role.subscribed(now, subscription)),
    onDatagram: (datagram) => this.handlePacket((now) => this.role.receiveShared(now, datagram)),
  });
  readonly #doors = new ClientListeners((frame, arrival) => this.#onFrame(frame, arrival));
  readonly #waiting = new Map<string, PromiseWithResolvers<LeaseAnswer>>();
  readonly #userSpaceRoles = new UserSpaceRoles();
  #takesTrains = false;

  static async start(options: ClientRuntimeOptions): Promise<ClientRuntime> {
    return new ClientRuntime(options);
  }

  private constructor(options: ClientRuntimeOptions) {
    const { name, held, dispatcher, port } = options;
    super(options, "client", dispatcher.maps, (roleOptions) => new Client({ ...roleOptions, name, held }));
    this.#dispatcher = dispatcher;
    this.#onLost = options.onLost;
    this.#admits = options.admits;
    try {
      this.#devices = new ClientDevices({
        port,
        hasFinisher: options.config.settings.omni !== undefined,
        dispatcher,
        netlink: this.netlink,
        underlay: this.underlay,
        log: this.log,
        onPacket: (packet, pod) =>
          this.handlePacket((now) =>
            pod === undefined ? this.role.send(now, packet) : this.role.sendToGroup(now, pod, packet),
          ),
      });
    } catch (error) {
      void super.stop();
      throw error;
    }
    dispatcher.listen(port, (quote) => this.resolve(quote));
    measureNodeDrops(options.registry, () => dispatcher.maps.counters.getCopies({ value: NO_ROLE }));
    inheritingFlows(
      () => {
        this.begin();
        this.#devices.restore(held);
      },
      (err) => this.log.warn({ err }, "cannot tell conntrack of the flows from before the upgrade"),
    );
  }

  /** The link's TAP device. */
  get device(): { readonly name: string; readonly ifindex: number } {
    return this.#devices.tap;
  }

  /** Asks for prefixes by DHCPv6. A time-out is "unavailable", and leaves no lease behind. */
  request(holder: Holder, wants: readonly Want[], timeoutMs: number): Promise<LeaseAnswer> {
    const waiting = this.#waiting.get(holder.id) ?? Promise.withResolvers<LeaseAnswer>();
    this.#waiting.set(holder.id, waiting);
    this.run((now) => this.role.request(now, holder, wants, timeoutMs));
    return waiting.promise;
  }

  /** Call it before a pod's veth comes up, so that no packet escapes the source check. */
  attach(holderId: string, attachment: Attachment): void {
    if (attachment.kind === "pod") this.#devices.addPod(holderId, attachment.ifindex);
    this.run((now) => this.role.attach(now, holderId, attachment));
  }

  /** Keeps the pod's flows in the host's stack, as `ROUTE` in datapath/layout.ts says. Reasons outlast a restart. */
  viaStack(holderId: string, reason: StackReason, on: boolean): void {
    this.run((now) => this.role.viaStack(now, holderId, reason, on));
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
    this.run((now) => this.role.release(now, holderId));
    this.#devices.removePod(holderId);
  }

  status(): ClientStatus {
    const servers = this.role
      .servers()
      .map(({ id, peer, state }) => ({ id, address: formatEndpoint(this.realEndpoint(peer)), state }));
    const clockTrouble = this.role
      .servers()
      .map(({ id, nodeId }) => judgeClock(this.role.authenticator.clockOffsetMs(nodeId), `Server ${id}`))
      .find(Boolean);
    return { servers, underlays: this.describeUnderlays(), clockTrouble, dataPath: this.#dataPath() };
  }

  #dataPath(): DataPath {
    if (!this.config.fastPath) return { mode: "userspace", detail: "the link's fastPath is off" };
    if (this.#pairings() === 0)
      return { mode: "userspace", detail: "the link is encrypted, and the node's kernel runs without IPv6" };
    const { trouble } = this.#doors;
    return partialDataPath(this.#dispatcher.pairings, [
      ...(trouble ? [`the link's encapsulation is not in use, since ${trouble}`] : []),
      ...this.#devices.faults,
      ...this.#userSpaceRoles.faults(monotonicMillis()),
    ]);
  }

  /** Inside WireGuard the tunnel is UDP over IPv6, and a kernel with no IPv6 stack cannot segment that. */
  #pairings(): number {
    return this.config.encryption === "wireguard" && !kernelHasIpv6() ? 0 : this.#dispatcher.pairings;
  }

  override whyNotReady(): string | undefined {
    const { servers, underlays, clockTrouble } = this.status();
    if (servers.some(({ state }) => state === "up") || this.role.reachesStaticNeighbor) return undefined;
    const cause = super.whyNotReady() ?? clockTrouble;
    if (cause) return cause;
    if (this.config.statics?.neighbors.length) return `no neighbor answers at UDP port ${this.port}`;
    if (underlays?.every(({ state }) => state !== "up"))
      return `no underlay is up on this node: ${underlays.map(({ name, state }) => `${name} is ${state}`).join(", ")}`;
    if (servers.length > 0)
      return `no Server answers at UDP ${servers.map(({ address }) => address).join(", ")}`;
    return this.config.settings.servers.length === 0
      ? "the link has no Server yet"
      : "no Server has an address of a family that this node has";
  }

  override async stop(options?: { keepDevices?: boolean }): Promise<void> {
    this.#dispatcher.unlisten(this.port);
    this.#groupSockets.closeAll();
    this.#doors.keep([]);
    this.#devices.tap.close();
    for (const { resolve } of this.#waiting.values())
      resolve({ kind: "unavailable", message: "the Client is stopping" });
    this.#waiting.clear();
    await super.stop(options);
  }

  /** Leaves the link: releases every prefix, and removes the devices and the map entries. */
  async remove({ keepLeases = false } = {}): Promise<void> {
    for (const holderId of keepLeases ? [] : this.role.holderIds()) this.release(holderId);
    for (let i = 0; i < LEAVE_WAIT.tries && this.role.isReleasing; i++) await sleep(LEAVE_WAIT.gapMs);
    this.#devices.tap.close();
    this.netlink.deleteLink(this.device.ifindex);
    removeOffloadDevices(this.netlink, this.port);
    await this.stop({ keepDevices: false });
    this.#dispatcher.maps.removeRole(this.port);
  }

  protected override resolve(quote: Buffer): void {
    this.handlePacket((now) => this.role.resolve(now, quote));
  }

  protected override admits(ifindex: number, direction: Direction, packet: IpPacket): boolean {
    const holderId = this.#devices.holderAt(ifindex);
    return holderId !== undefined && this.#admits?.(holderId, direction, packet) === true;
  }

  protected readings(): Readings {
    const servers = this.role.servers();
    const offsets = servers.map(({ nodeId }) => this.role.authenticator.clockOffsetMs(nodeId) ?? 0);
    return {
      serversReachable: servers.filter(({ state }) => state === "up").length,
      clockOffset: Math.max(0, ...offsets.map(Math.abs)) / 1000,
    };
  }

  protected apply(effect: Effect): void {
    if (effect.kind === "deliver") {
      if (!this.#devices.tap.write(effect.packet)) this.countDrop("kernel_refused");
    } else if (effect.kind === "deliver-uncut") {
      if (!this.#devices.tap.writeGroPacket(effect.uncut)) this.countDrop("kernel_refused");
    } else if (effect.kind === "send-outer") {
      const { address } = effect.peer;
      const way = this.underlay.to(effect.underlay, address);
      if (way.kind !== "route") this.countDrop(way.kind);
      else if (!this.#doors.send(way.departure, address, effect.packet)) this.countDrop("kernel_refused");
    } else if (effect.kind === "to-pod") {
      const { ifindex, group, packet } = effect;
      if (!this.#devices.tap.writeToPod(ifindex, groupMac(group), packet)) this.countDrop("kernel_refused");
    } else if (effect.kind === "subscribe") {
      this.#groupSockets[effect.on ? "open" : "close"](effect.subscription);
    } else if (effect.kind === "answer") {
      this.#waiting.get(effect.holderId)?.resolve(effect.answer);
      this.#waiting.delete(effect.holderId);
    } else if (effect.kind === "lost") {
      this.#devices.removePod(effect.holderId);
      this.#onLost(effect.holderId, effect.message);
    }
  }

  protected maintain(): Pick<RoleTraits, "pairings" | "device"> {
    this.#devices.maintain(this.config.settings.mtu);
    this.#keepListeners();
    this.#keepBatching();
    this.#userSpaceRoles.check(monotonicMillis(), this.#dispatcher.maps, this.config);
    return { pairings: this.#pairings(), device: this.device.ifindex };
  }

  /** Only where the slow path has whole flows to carry. Elsewhere a train would keep a neighbor's kernel from helping. */
  #keepBatching(): void {
    const on = !this.config.fastPath || this.#pairings() !== ALL_PAIRINGS;
    const send = (train: Batch): void =>
      this.handlePacket((now) => sendBatch(train, (packet) => this.role.send(now, packet)));
    this.#devices.tap.takeBatches(on ? send : undefined);
    if (on !== this.#takesTrains) this.takeBatches(on);
    this.#takesTrains = on;
  }

  #keepListeners(): void {
    const usable = this.#doors.follow(this.config.encapsulation);
    if (!isDeepStrictEqual(usable, this.usableFormat)) {
      this.usableFormat = usable;
      this.mirror.leaveRoom(Math.max(0, usable ? shimBytesOf(usable) : 0));
      this.reconfigure();
    }
    const addresses = this.underlay.underlays.flatMap((it) => it.addresses);
    this.#doors.mirror(this.#dispatcher.maps, this.port, usable, addresses);
  }

  #onFrame(frame: Frame, { local, ifindex }: Arrival): void {
    const underlay = this.underlay.arrivedBy(local, ifindex)?.id;
    if (underlay === undefined) return void this.countDrop("unknown_neighbor");
    const datagram = { ...frame, peer: { address: frame.source, port: this.port }, hopLimit: 0 };
    this.enqueue(datagram, () => this.handlePacket((now) => this.role.receiveFrame(now, underlay, frame)));
  }
}
