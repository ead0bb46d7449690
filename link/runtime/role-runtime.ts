import { randomBytes } from "node:crypto";
import type { Registry } from "prom-client";
import { Controller } from "../../process/controller.ts";
import type { Logger } from "../../process/log.ts";
import type { Millis } from "../core/timers.ts";
import { monotonicMillis } from "../datapath/clock.ts";
import type { KernelMaps } from "../datapath/maps/kernel-maps.ts";
import { type Change, watchChanges } from "../datapath/netlink/changes.ts";
import { openDtls } from "../datapath/sockets/dtls.ts";
import type { Environment, RoleOptions } from "../protocol/context.ts";
import type { Effect } from "../protocol/effects.ts";
import { ForwardingTable } from "../protocol/forwarding/forwarding-table.ts";
import { protocolOf } from "../protocol/model.ts";
import type { Role } from "../protocol/role.ts";
import type { Arrival, UnderlayDatagram } from "../underlay/ip/underlay-socket.ts";
import type { RoleName } from "../wire/aero/identity.ts";
import { innerSource } from "../wire/inner-source.ts";
import { formatEndpoint } from "../wire/ip/address.ts";
import { runsOf } from "../wire/ip/batch.ts";
import { type BatchedEffect, receiveBatch } from "./batches.ts";
import { PacketCounters } from "./counters.ts";
import { EventLoop } from "./event-loop.ts";
import { Inbox } from "./inbox.ts";
import type { Tally } from "./metrics.ts";
import { KernelMirror, type RoleTraits } from "./mirror/mirror.ts";
import { Network } from "./network.ts";
import { configureOver, type RuntimeConfig } from "./role-config.ts";

export interface RuntimeOptions {
  readonly link: string;
  /** The role's own UDP port. */
  readonly port: number;
  readonly config: RuntimeConfig;
  readonly log: Logger;
  readonly registry: Registry;
}

/** What the kernel may do for a role. */
export type FastPath = Pick<RoleTraits, "pairings" | "device">;

/** What differs between a Client, a Server and a Relay. */
export interface RoleDefinition<R extends Role> {
  readonly name: RoleName;
  /** Unset leaves every packet to user space. */
  readonly maps: KernelMaps | undefined;
  create(options: RoleOptions): R;
  /** Carries out an effect that only this role has. */
  apply(effect: BatchedEffect): void;
  /** Repairs what else the role needs of the node. A routine call comes by the interval, and not for a change. */
  maintain(isRoutine: boolean): FastPath;
  /** Sees each datagram first. One for which it returns true goes no further. */
  intercept?(datagram: UnderlayDatagram, arrival: Arrival): boolean;
}

/**
 * Nothing announces a change to pins, sysctls or the keyring, so they are checked this often. Each check
 * also shows the kernel that the role is alive.
 */
const MAINTENANCE_INTERVAL_MS = 1_000;
/** Cached underlay routes expire after this many idle intervals. */
const PRUNING_ROUNDS = 60;
/** Datagrams are handled for this long. Then timers have their turn, and the socket is emptied again. */
const HANDLING_MS = 1;

/**
 * A role runtime connects one role, which does no I/O, to the real clock, an underlay and the kernel's maps.
 * `ClientRuntime`, `ServerRuntime` and `RelayRuntime` each hold one, beside the parts that only they need.
 */
export class RoleRuntime<R extends Role> {
  readonly name: RoleName;
  readonly link: string;
  readonly port: number;
  readonly role: R;
  readonly table: ForwardingTable;
  readonly loop: EventLoop<BatchedEffect>;
  readonly network: Network;
  readonly mirror: KernelMirror;
  readonly counters: PacketCounters;
  readonly #definition: RoleDefinition<R>;
  readonly #log: Logger;
  readonly #inbox: Inbox<() => void>;
  readonly #maintenance: Controller;
  readonly #cleanup = new DisposableStack();
  #config: RuntimeConfig;
  #handling: NodeJS.Immediate | undefined;
  #round = 0;

  /** The role gets no event until `start`. */
  constructor(options: RuntimeOptions, definition: RoleDefinition<R>) {
    const { port, config, log } = options;
    this.name = definition.name;
    this.link = options.link;
    this.port = port;
    this.#definition = definition;
    this.#config = config;
    this.#log = log;
    this.counters = new PacketCounters(port, (peer) => this.network.endpointOf(peer));
    this.#inbox = new Inbox(
      () => this.counters.drop("limit"),
      (payload) => this.role.authenticator.dialect.classify(payload),
    );
    // Before the maps are touched, because holding the port is what entitles us to its entries in them.
    this.network = this.#openNetwork(options);
    this.mirror = new KernelMirror(
      port,
      { to: (linkId, peer) => this.network.underlay.routes.to(linkId, peer) },
      (err) => log.error({ err }, "cannot write the kernel's maps"),
    );
    const contents = this.mirror.load(definition.maps, this.name, protocolOf(config.settings));
    this.table = ForwardingTable.over(monotonicMillis(), this.mirror, contents);
    this.role = definition.create({
      port,
      config: configureOver(this.network.underlay, config),
      table: this.table,
      environment: this.#environment(),
    });
    this.loop = new EventLoop<BatchedEffect>(this.role, {
      apply: (effect) => this.#apply(effect),
      onPacketError: (err) => {
        this.counters.drop("malformed");
        log.error({ err }, "a packet could not be handled");
      },
    });
    this.#maintenance = new Controller(options, {
      name: "data-path",
      reconcile: () => this.#maintain(true),
      intervalMs: MAINTENANCE_INTERVAL_MS,
      paused: true,
    });
  }

  get config(): RuntimeConfig {
    return this.#config;
  }

  start(): void {
    this.onStop(watchChanges((changes) => this.#follow(changes)));
    this.#mirrorUnderlay();
    this.loop.run((now) => this.role.start(now));
    // For what changed before the subscription began.
    this.#follow([{ kind: "anything" }]);
    this.#maintainNow();
    this.#maintenance.start();
  }

  /** The node and the kernel's maps match the new config when this returns. */
  configure(config: RuntimeConfig): void {
    if (this.loop.isStopped) return;
    this.#config = config;
    this.network.configure(config);
    this.#configureRole();
    this.#maintainNow();
  }

  /** Changes what concerns the role alone. Unlike `configure`, it may be called from `RoleDefinition.maintain`. */
  amend(change: Pick<RuntimeConfig, "encapsulation">): void {
    this.#config = { ...this.#config, ...change };
    this.#configureRole();
  }

  /** The kernel goes on forwarding by what the maps hold. */
  async stop({ keepDevices = true } = {}): Promise<void> {
    if (this.loop.isStopped) return;
    this.loop.stop();
    clearImmediate(this.#handling);
    this.#cleanup.dispose();
    await Promise.all([this.#maintenance.stop(), this.network.close({ keepDevices })]);
  }

  onStop(undo: () => void): void {
    this.#cleanup.defer(undo);
  }

  /** The kernel has a tally for each CPU. */
  tallies(): Record<"kernel" | "userspace", Tally[]> {
    const kernel = this.mirror.maps?.counters.getCopies({ value: this.port }) ?? [];
    return { userspace: [this.counters.tally], kernel };
  }

  whyNotReady(): string | undefined {
    return this.network.underlay.whyNotReady?.();
  }

  /** `handle` is called when the datagram has its turn. `source` is the pod that it seems to come from. */
  enqueue(datagram: UnderlayDatagram, handle: () => void, source?: string): void {
    const neighbor = this.table.neighborAt(datagram.peer)?.id;
    this.#inbox.add(monotonicMillis(), datagram, neighbor, handle, source);
    this.#handling ??= setImmediate(() => this.#handleInbox());
  }

  #openNetwork({ link, port, log, config }: RuntimeOptions): Network {
    return new Network(config, {
      link,
      port,
      log,
      isInfra: this.name !== "client",
      signer: () => this.role.authenticator,
      paths: () => this.table.neighbors().flatMap(({ paths }) => paths),
      drop: (reason) => this.counters.drop(reason),
      onDatagram: (datagram, arrival) => this.#enqueueOwn(datagram, arrival),
      onError: (peer, mtu) => this.loop.run((now) => this.role.underlayError(now, peer, mtu)),
      onChange: () => this.#follow([{ kind: "anything" }]),
    });
  }

  #environment(): Environment {
    return {
      randomBytes,
      wallClock: Date.now,
      openDtls,
      underlayMtu: (linkId, peer) => {
        const route = this.network.underlay.routes.to(linkId, peer);
        return route.kind === "route" ? route.mtu : 0;
      },
      introduction: (id) =>
        this.network.underlay.sessions?.introductionOf(
          id,
          this.#config.keyring?.find(id)?.terms?.publicAddresses ?? [],
        ),
    };
  }

  /** A GRO batch may hold the packets of several pods, and is split so that each flow keeps to one queue. */
  #enqueueOwn(datagram: UnderlayDatagram, arrival: Arrival): void {
    const { segmentSize: size, payload: bytes } = datagram;
    const runs = size
      ? runsOf({ bytes, size }).map((run) => ({ ...datagram, payload: run.bytes }))
      : [datagram];
    const protocol = protocolOf(this.#config.settings);
    for (const run of runs)
      this.enqueue(run, () => this.#receive(run, arrival), innerSource(protocol, run.payload));
  }

  #handleInbox(): void {
    const until = monotonicMillis() + HANDLING_MS;
    do this.#inbox.take(monotonicMillis())?.();
    while (!this.#inbox.isEmpty && monotonicMillis() < until);
    this.#handling = this.#inbox.isEmpty ? undefined : setImmediate(() => this.#handleInbox());
  }

  #receive(datagram: UnderlayDatagram, arrival: Arrival): void {
    this.counters.sender = datagram.peer;
    if (datagram.segmentSize) {
      const { segmentSize: size, payload: bytes, ...outer } = datagram;
      this.loop.handlePacket((now) =>
        receiveBatch({ bytes, size }, outer.trafficClass, (payload) =>
          this.#take(now, { ...outer, payload }, arrival),
        ),
      );
    } else {
      this.loop.handlePacket((now) => this.#take(now, datagram, arrival));
    }
    this.counters.sender = undefined;
  }

  #take(now: Millis, datagram: UnderlayDatagram, arrival: Arrival): Effect[] {
    if (this.#definition.intercept?.(datagram, arrival)) return [];
    const underlay = this.network.underlay.accept(datagram, arrival);
    return underlay === undefined ? [] : this.role.receive(now, { ...datagram, underlay });
  }

  #apply(effect: BatchedEffect): void {
    const { underlay } = this.network;
    switch (effect.kind) {
      case "send":
        // A tunnel format leaves by the raw socket of the Client's listeners.
        if (effect.raw) this.#definition.apply(effect);
        else underlay.send(effect);
        break;
      case "drop":
        this.counters.drop(effect.reason, effect.packet);
        break;
      case "carried":
        this.counters.carried(effect.action, effect.bytes, effect.packets);
        break;
      case "introduced":
        underlay.sessions?.takeIntroduction(effect.id, effect.introduction);
        break;
      case "path":
        underlay.sessions?.setPathState(effect, effect.state === "up");
        this.#log.info(
          { peer: formatEndpoint(effect.peer), underlay: effect.underlay, mtu: effect.mtu },
          `path is ${effect.state}`,
        );
        break;
      default:
        this.#definition.apply(effect);
    }
  }

  /** Brings the kernel's maps and the role in line with the node's interfaces and routes. */
  #follow(changes: readonly Change[]): void {
    try {
      if (this.loop.isStopped || !this.network.follow(changes)) return;
      this.#configureRole();
      this.#maintainNow();
    } catch (err) {
      this.#log.error({ err }, "cannot follow a change of the underlay");
    }
  }

  #configureRole(): void {
    this.#mirrorUnderlay();
    this.loop.run((now) => this.role.configure(now, configureOver(this.network.underlay, this.#config)));
  }

  #mirrorUnderlay(): void {
    this.mirror.followUnderlays(this.network.receivers());
  }

  /** Does not wait for the controller: a new interface must have its programs before any packet is handled. */
  #maintainNow(): void {
    try {
      this.#maintain(false);
    } catch (err) {
      this.#log.error({ err }, "cannot check the data path");
    }
  }

  #maintain(isRoutine: boolean): void {
    if (this.loop.isStopped) return;
    const { settings, fastPath } = this.#config;
    const { underlay } = this.network;
    const { pairings, device } = this.#definition.maintain(isRoutine);
    underlay.maintain?.();
    this.loop.run((now) => this.role.review(now));
    if (++this.#round % PRUNING_ROUNDS === 0) {
      this.#mirrorUnderlay(); // Counts as a use of every path's route.
      underlay.routes.prune();
    }
    this.mirror.maintain(this.table, {
      role: this.name,
      device,
      optimize: settings.routeOptimization !== "none",
      pairings: fastPath ? pairings : 0,
    });
  }
}
