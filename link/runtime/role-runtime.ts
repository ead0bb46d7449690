/** Runs a role on real sockets, a real clock and the kernel's maps. */
import { randomBytes } from "node:crypto";
import type { Registry } from "prom-client";
import type { Logger } from "../../process/log.ts";
import type { Via } from "../core/datagram.ts";
import type { Millis } from "../core/timers.ts";
import { monotonicMillis } from "../datapath/clock.ts";
import type { KernelMaps } from "../datapath/maps/kernel-maps.ts";
import { ACTIONS } from "../datapath/maps/layout.ts";
import { type Change, watchChanges } from "../datapath/netlink/changes.ts";
import { Netlink } from "../datapath/netlink/index.ts";
import { openDtls } from "../datapath/sockets/dtls.ts";
import type { Environment, RoleConfig, RoleOptions } from "../protocol/context.ts";
import type { Action, Effect } from "../protocol/effects.ts";
import { ForwardingTable } from "../protocol/forwarding/forwarding-table.ts";
import { protocolOf } from "../protocol/model.ts";
import type { Role } from "../protocol/role.ts";
import {
  describeUnderlays,
  InterfaceFinder,
  type LocalInterface,
  type UnderlayStatus,
} from "../underlay/ip/interfaces.ts";
import { UnderlayRoutes } from "../underlay/ip/underlay-routes.ts";
import { type Arrival, type UnderlayDatagram, UnderlaySocket } from "../underlay/ip/underlay-socket.ts";
import { Encryption } from "../underlay/wireguard/wireguard-underlay.ts";
import { DROP_REASONS, type DropReason } from "../wire/drop.ts";
import type { PathView } from "../wire/inspection.ts";
import { type Address, type Endpoint, formatAddress, formatEndpoint } from "../wire/ip/address.ts";
import { runsOf } from "../wire/ip/batch.ts";
import type { IpPacket } from "../wire/ip/ip.ts";
import type { UnderlaySpec } from "../wire/underlay-spec.ts";
import { Alarm } from "./alarm.ts";
import { receiveBatch } from "./batches.ts";
import { Inbox } from "./inbox.ts";
import type { DropFeed } from "./inspection/drops.ts";
import type { Inspection } from "./inspection/inspection.ts";
import { RoleInspector } from "./inspection/inspector.ts";
import { measure, type Readings, type Tally } from "./metrics.ts";
import { KernelMirror, type RoleTraits } from "./mirror/mirror.ts";

export interface RuntimeConfig extends Omit<RoleConfig, "underlays"> {
  readonly settings: RoleConfig["settings"] & {
    /** With none, the interface that holds `addresses` is the only underlay. */
    readonly underlays?: readonly UnderlaySpec[];
  };
  /** The node's addresses, best first. */
  readonly addresses: readonly Address[];
  /** False leaves every tunnelled packet to the slow path. */
  readonly fastPath: boolean;
  readonly encryption?: "none" | "wireguard";
}

export interface RuntimeOptions {
  readonly link: string;
  /** The station's own UDP port. */
  readonly port: number;
  readonly config: RuntimeConfig;
  readonly log: Logger;
  readonly registry: Registry;
  readonly inspection?: Inspection;
}

/** How soon a change in the node's tc filters or pins is noticed. The kernel announces all others. */
const MAINTENANCE_INTERVAL_MS = 1_000;
/** Ways that nothing has taken for this many intervals are forgotten. */
const PRUNING_ROUNDS = 60;
/** Datagrams are handled for this long. Then timers have their turn, and the socket is emptied again. */
const HANDLING_MS = 1;
const ANYCAST_HOP_LIMIT = 64;

export abstract class RoleRuntime<R extends Role> {
  protected readonly role: R;
  protected readonly port: number;
  protected readonly log: Logger;
  protected readonly netlink: Netlink;
  protected readonly underlay: UnderlayRoutes;
  protected readonly mirror: KernelMirror;
  protected config: RuntimeConfig;
  /** A Client's: `config.encapsulation`, once it has what that needs. */
  protected usableFormat: RoleConfig["encapsulation"];
  readonly #roleName: RoleTraits["role"];
  readonly #table: ForwardingTable;
  readonly #socket: UnderlaySocket;
  readonly #inbox = new Inbox<() => void>(
    () => this.countDrop("limit"),
    (payload) => this.role.authenticator.dialect.classify(payload),
  );
  readonly #tally: Tally = { packets: [], bytes: [], drops: [] };
  readonly #finder: InterfaceFinder;
  readonly #registrations = new DisposableStack();
  readonly #drops: DropFeed | undefined;
  /** Who sent the datagram that is being handled. */
  #sender: Endpoint | undefined;
  #encryption: Encryption | undefined;
  #unwatch: (() => void) | undefined;
  #found: readonly LocalInterface[] = [];
  #round = 0;
  #maintenance: NodeJS.Timeout | undefined;
  #handling: NodeJS.Immediate | undefined;
  readonly #alarm = new Alarm(() => this.run((now) => this.role.wake(now)));
  #stopped = false;

  protected constructor(
    options: RuntimeOptions,
    roleName: RoleTraits["role"],
    maps: KernelMaps | undefined,
    createRole: (options: RoleOptions) => R,
  ) {
    const { port, config } = options;
    this.port = port;
    this.config = config;
    this.log = options.log;
    this.#roleName = roleName;
    this.#drops = options.inspection?.drops;
    // First, because holding the port is what entitles us to its entries in the maps.
    this.#socket = new UnderlaySocket(port, {
      onDatagram: (datagram, arrival) => this.#onDatagram(datagram, arrival),
      onError: (peer, mtu) => this.run((now) => this.role.underlayError(now, peer, mtu)),
    });
    this.netlink = Netlink.open();
    this.underlay = new UnderlayRoutes(this.netlink);
    this.#finder = new InterfaceFinder(this.netlink);
    this.#chooseEncryption();
    this.#findUnderlays();
    this.mirror = new KernelMirror(port, this.underlay, (err) =>
      this.log.error({ err }, "cannot write the kernel's maps"),
    );
    const contents = this.mirror.load(maps, roleName, protocolOf(config.settings));
    this.#table = ForwardingTable.over(monotonicMillis(), this.mirror, contents);
    this.role = createRole({
      port,
      config: this.#roleConfig(),
      table: this.#table,
      environment: {
        randomBytes,
        wallClock: Date.now,
        openDtls,
        underlayMtu: (underlay, peer) => {
          const way = this.underlay.to(underlay, peer);
          return way.kind === "route" ? way.mtu : 0;
        },
        admits: (ifindex, direction, packet) => this.admits?.(ifindex, direction, packet) ?? false,
        introduction: (id) =>
          this.#encryption?.introduction(id, this.config.keyring?.find(id)?.terms?.publicAddresses ?? []),
      },
    });
    this.#register(options);
  }

  configure(config: RuntimeConfig): void {
    if (this.#stopped) return;
    this.config = config;
    this.#chooseEncryption();
    this.#findUnderlays();
    this.reconfigure();
    this.#maintain();
  }

  /** The kernel goes on forwarding by what the maps hold. */
  async stop({ keepDevices = true } = {}): Promise<void> {
    if (this.#stopped) return;
    this.#stopped = true;
    clearInterval(this.#maintenance);
    clearImmediate(this.#handling);
    this.#alarm.stop();
    this.#unwatch?.();
    this.#registrations.dispose();
    this.#socket.close();
    await this.#encryption?.stop({ keep: keepDevices });
    this.netlink.close();
  }

  whyNotReady(): string | undefined {
    return this.#encryption?.whyNotReady();
  }

  /** Only a Client has this. */
  protected resolve?(quote: Buffer): void;
  /** Only a Relay has this: the ids of the Servers that it has a BGP session with. */
  protected sessions?(): number[] | undefined;
  protected admits?(...question: Parameters<NonNullable<Environment["admits"]>>): boolean;
  /** Only a Server has these two. `own` are our addresses on the underlay that the question came by. */
  protected isAnycast?(local: Address): boolean;
  protected answerDiscovery?(question: UnderlayDatagram, own: readonly Address[]): Buffer | undefined;

  /** The metrics that only this role has. */
  protected abstract readings(): Readings;
  /** An effect that only this role has. */
  protected abstract apply(effect: Effect): void;
  /** Checks what else the station needs of the node, and says what the kernel may do for it. */
  protected abstract maintain(): Pick<RoleTraits, "pairings" | "device">;

  protected begin(): void {
    this.#unwatch = watchChanges((changes) => this.followChanges(changes));
    this.#mirrorUnderlays();
    this.run((now) => this.role.start(now));
    // For what changed before the subscription began.
    this.followChanges([{ kind: "anything" }]);
    this.#maintain();
    this.#maintenance = setInterval(() => this.#maintain(), MAINTENANCE_INTERVAL_MS);
  }

  /** Gives the role one event, and carries out the effects. */
  protected run(event: (now: Millis) => Effect[]): void {
    if (this.#stopped) return;
    for (const effect of event(monotonicMillis())) this.#apply(effect);
    this.#alarm.set(this.role.nextWake());
  }

  /** `run` for bytes from outside. Should they find a bug, it costs that packet and not the process. */
  protected handlePacket(event: (now: Millis) => Effect[]): void {
    try {
      this.run(event);
    } catch (err) {
      this.countDrop("malformed");
      this.log.error({ err }, "a packet could not be handled");
    }
  }

  /** The link's named underlays, as they are on this node. */
  protected describeUnderlays(): UnderlayStatus[] | undefined {
    return describeUnderlays(this.config.settings.underlays ?? [], this.#found);
  }

  /** Where the settings say that a station is, given where the role sees it. */
  protected realEndpoint(peer: Endpoint): Endpoint {
    return this.#encryption?.reveal(peer.address) ?? peer;
  }

  countCarried(action: Action, bytes: number, packets = 1): void {
    add(this.#tally.packets, ACTIONS[action], packets);
    add(this.#tally.bytes, ACTIONS[action], bytes);
  }

  countDrop(reason: DropReason, packet?: IpPacket): void {
    add(this.#tally.drops, DROP_REASONS[reason], 1);
    if (!this.#drops?.isWatched) return;
    const sender = this.#sender && this.realEndpoint(this.#sender);
    this.#drops.note({ reason, where: "userspace", port: this.port, packet, sender });
  }

  /** Brings the kernel's maps and the role in line with the node's interfaces and routes. */
  protected followChanges(changes: readonly Change[]): void {
    if (this.#stopped) return;
    try {
      this.#encryption?.follow(changes);
      const moved = changes.some(({ kind }) => kind !== "route") && this.#findUnderlays();
      if (!moved && !this.underlay.follow(changes)) return;
      this.reconfigure();
      this.#maintain();
    } catch (err) {
      this.log.error({ err }, "cannot follow a change of the underlay");
    }
  }

  /** To the process's metrics, and to those who inspect it. */
  #register({ link, port, registry, inspection }: RuntimeOptions): void {
    const [roleName, table] = [this.#roleName, this.#table];
    const kernel = (): Tally[] => this.mirror.maps?.counters.getCopies({ value: port }) ?? [];
    this.#registrations.defer(
      measure(registry, {
        labels: { link, role: roleName },
        table,
        wireGuardPeers: () => this.#encryption?.peerCount ?? 0,
        readings: () => this.readings(),
        tallies: () => ({ userspace: [this.#tally], kernel: kernel() }),
      }),
    );
    if (!inspection) return;
    const inspector = new RoleInspector({
      ...{ link, roleName, port, table, role: this.role },
      config: () => this.config,
      run: (event) => this.run(event),
      resolve: (quote) => this.resolve?.(quote),
      nameWay: (via) => this.#nameWay(via),
      tallies: () => [this.#tally, ...kernel()],
      health: () => ({ notReady: this.whyNotReady(), sessions: this.sessions?.() }),
    });
    this.#registrations.defer(inspection.add(inspector));
  }

  #nameWay({ underlay, peer }: Via): Pick<PathView, "underlay" | "endpoint"> {
    const endpoint = formatEndpoint(this.realEndpoint(peer));
    const named = this.config.settings.underlays?.find(({ id }) => id === underlay)?.name;
    const way = this.underlay.to(underlay, peer.address);
    if (way.kind !== "route") return { underlay: named ?? "no route", endpoint };
    return { underlay: way.link ? (named ?? way.link.name) : "local", endpoint };
  }

  #chooseEncryption(): void {
    const { encryption, keyring } = this.config;
    if (encryption !== "wireguard") {
      void this.#encryption?.stop({ keep: false });
      this.#encryption = undefined;
      return;
    }
    if (!keyring) throw new Error("an encrypted link needs its keys");
    this.#encryption ??= new Encryption({
      self: keyring.self,
      port: this.port,
      isInfra: this.#roleName !== "client",
      netlink: this.netlink,
      socket: this.#socket,
      log: this.log,
      authenticator: () => this.role.authenticator,
      paths: () => this.#table.neighbors().flatMap(({ paths }) => paths),
      drop: (reason) => this.countDrop(reason),
      onDatagram: (datagram, arrival) => this.#onDatagram(datagram, arrival),
      onChange: () => this.followChanges([{ kind: "anything" }]),
    });
  }

  /** Returns whether they have changed. */
  #findUnderlays(): boolean {
    const real = this.#finder.find(this.config.settings.underlays ?? [], this.config.addresses);
    this.#found = real;
    if (!this.underlay.setUnderlays(this.#encryption?.cover(real) ?? real)) return false;
    const underlays = real.map(({ id, up, addresses }) => ({
      id,
      up,
      addresses: addresses.map(formatAddress),
    }));
    this.log.info({ underlays }, "found the underlays");
    return true;
  }

  #mirrorUnderlays(): void {
    const present = this.netlink.listAddresses();
    this.mirror.followUnderlays(
      this.underlay.underlays.flatMap(({ addresses, ifindex, sealed = false }) =>
        addresses.map((address) => ({
          address,
          ifindex: ifindex ?? present.find((it) => it.address === address)?.ifindex ?? 0,
          encrypted: sealed,
        })),
      ),
    );
  }

  #roleConfig(): RoleConfig {
    const config = { ...this.config, underlays: this.underlay.underlays, encapsulation: this.usableFormat };
    return this.#encryption?.conceal(config) ?? config;
  }

  protected reconfigure(): void {
    this.#mirrorUnderlays();
    this.run((now) => this.role.configure(now, this.#roleConfig()));
  }

  /** The kernel then merges datagrams for us, but cannot forward what it has merged. */
  protected takeBatches(on: boolean): void {
    this.#socket.takeBatches(on);
  }

  /** `handle` is called when the datagram has its turn. */
  protected enqueue(datagram: UnderlayDatagram, handle: () => void): void {
    const neighbor = this.#table.neighborAt(datagram.peer)?.id;
    this.#inbox.add(monotonicMillis(), datagram, neighbor, handle);
    this.#handling ??= setImmediate(() => this.#handleInbox());
  }

  #onDatagram(datagram: UnderlayDatagram, arrival: Arrival): void {
    this.enqueue(datagram, () => this.#receive(datagram, arrival));
  }

  #handleInbox(): void {
    const until = monotonicMillis() + HANDLING_MS;
    do this.#inbox.take(monotonicMillis())?.();
    while (!this.#inbox.isEmpty && monotonicMillis() < until);
    this.#handling = this.#inbox.isEmpty ? undefined : setImmediate(() => this.#handleInbox());
  }

  #receive(datagram: UnderlayDatagram, arrival: Arrival): void {
    const underlay = this.underlay.arrivedBy(arrival.local, arrival.ifindex)?.id;
    this.#sender = datagram.peer;
    if (datagram.segmentSize) {
      const { segmentSize: size, payload: bytes, ...outer } = datagram;
      const take = (now: Millis, payload: Buffer): Effect[] =>
        this.#take(now, { ...outer, payload }, arrival, underlay);
      for (const run of runsOf({ bytes, size }))
        this.handlePacket((now) => receiveBatch(run, outer.trafficClass, (payload) => take(now, payload)));
    } else {
      this.handlePacket((now) => this.#take(now, datagram, arrival, underlay));
    }
    this.#sender = undefined;
  }

  #take(now: Millis, datagram: UnderlayDatagram, arrival: Arrival, underlay: number | undefined): Effect[] {
    if (this.#answerAnycast(datagram, arrival)) return [];
    if (underlay !== undefined) {
      this.#encryption?.heard({ underlay, peer: datagram.peer });
      return this.role.receive(now, { ...datagram, underlay });
    }
    if (this.#encryption) this.#encryption.receiveClear(datagram, arrival);
    else this.countDrop("unknown_neighbor");
    return [];
  }

  /** The answer comes from the same address, which is the one that the asker's NAT expects. */
  #answerAnycast(datagram: UnderlayDatagram, { local, ifindex }: Arrival): boolean {
    if (!this.isAnycast?.(local)) return false;
    const own = this.#found.filter((it) => (it.ifindex ?? ifindex) === ifindex).flatMap((it) => it.addresses);
    const payload = this.answerDiscovery?.(datagram, own);
    const answer = payload && { ...datagram, payload, hopLimit: ANYCAST_HOP_LIMIT, dontFragment: false };
    if (!answer) this.countDrop("unexpected");
    else if (!this.#socket.send({ source: local }, answer)) this.countDrop("kernel_refused");
    return true;
  }

  #send(effect: Extract<Effect, { kind: "send" }>): void {
    const way = this.underlay.to(effect.underlay, effect.peer.address);
    if (way.kind !== "route") return void this.countDrop(way.kind);
    // A train's bytes are only lent, and WireGuard may make them wait.
    const datagram =
      this.#encryption && effect.segmentSize ? { ...effect, payload: Buffer.from(effect.payload) } : effect;
    const send = (): void => {
      const socket = this.#encryption?.socketOf(effect.underlay) ?? this.#socket;
      if (!socket.send(way.departure, datagram)) this.countDrop("kernel_refused");
    };
    if (this.#encryption) this.#encryption.whenReady(datagram, way, send);
    else send();
  }

  #apply(effect: Effect): void {
    this.#encryption?.observe(effect);
    switch (effect.kind) {
      case "send":
        this.#send(effect);
        break;
      case "drop":
        this.countDrop(effect.reason, effect.packet);
        break;
      case "carried":
        this.countCarried(effect.action, effect.bytes, effect.packets);
        break;
      case "path":
        this.log.info(
          { peer: formatEndpoint(effect.peer), underlay: effect.underlay, mtu: effect.mtu },
          `path is ${effect.state}`,
        );
        break;
      default:
        this.apply(effect);
    }
  }

  #maintain(): void {
    if (this.#stopped) return;
    const { settings, fastPath } = this.config;
    try {
      const { pairings, device } = this.maintain();
      this.#encryption?.maintain();
      this.run((now) => this.role.review(now));
      if (++this.#round % PRUNING_ROUNDS === 0) {
        this.#mirrorUnderlays(); // Counts as a use of every path's way.
        this.underlay.prune();
      }
      const optimize = settings.routeOptimization !== "none";
      this.mirror.maintain(this.#table, {
        role: this.#roleName,
        device,
        optimize,
        pairings: fastPath ? pairings : 0,
      });
    } catch (err) {
      this.log.error({ err }, "cannot check the data path");
    }
  }
}

function add(counts: number[], index: number, amount: number): void {
  counts[index] = (counts[index] ?? 0) + amount;
}
