/** A tunnel set runs the configured tunnels of one Relay or of a plain host. It keeps their routes and their shared sockets. */
import { isDeepStrictEqual } from "node:util";
import { ownerOfTunnelDevice, tunnelDeviceName } from "../../datapath/devices/tunnel-device.ts";
import { syncRoutes } from "../../datapath/netlink/diff.ts";
import { Netlink, type Route } from "../../datapath/netlink/index.ts";
import { listenersOf } from "../../encap/table.ts";
import { type ListenerDatagram, Listeners, rawSocket } from "../../underlay/ip/listeners.ts";
import type { UnderlaySocket } from "../../underlay/ip/underlay-socket.ts";
import type { TunnelPlan } from "../../wire/encap/tunnel-plan.ts";
import { type Address, familyOf, formatAddress } from "../../wire/ip/address.ts";
import { PROTOCOL } from "../../wire/ip/ip.ts";
import { type Obstacle, place } from "./placement.ts";
import { type Present, TunnelDevice, type TunnelHost } from "./tunnel-device.ts";

/** `proto static`, to ip-route(8). */
const RTPROT_STATIC = 4;
/** A working tunnel's routes win over a BGP router's. A failed one's stay as the last resort, so that nothing leaves unwrapped. */
const FIRST_METRIC = { working: 512, failed: 4096 } as const;

export interface TunnelSetOptions extends Omit<TunnelHost, "netlink" | "listeners"> {
  /** For their routes. Unset: the main one. */
  readonly table?: number;
}

export interface TunnelState extends Obstacle {
  /** Whether it carries traffic, as far as it can tell. */
  readonly ok: boolean;
  readonly local?: Address;
  readonly device?: string;
  readonly mtu?: number;
  readonly dataPath?: "kernel" | "userspace";
}

export class TunnelSet {
  readonly #options: TunnelSetOptions;
  readonly #netlink = Netlink.open();
  readonly #listeners = new Listeners((datagram) => this.#receive(datagram));
  /** By device. */
  readonly #running = new Map<string, TunnelDevice>();
  #icmp: UnderlaySocket | undefined;

  constructor(options: TunnelSetOptions) {
    this.#options = options;
  }

  /** Runs these, and removes any other. Of two with one route, the earlier is used. Call it every second. */
  sync(plans: readonly TunnelPlan[]): TunnelState[] {
    const names = plans.map(({ name }) => tunnelDeviceName(this.#options.rolePort, name));
    this.#removeAllBut(names);
    this.#listeners.keep(plans.flatMap(({ encapsulation }) => listenersOf(encapsulation)));
    const present: Present = {
      addresses: this.#netlink.listAddresses(),
      ranges: this.#options.maps()?.tunnelRanges.keys() ?? [],
    };
    const states = plans.map((plan, rank): TunnelState => {
      const device = names[rank] ?? "";
      const rival = plans[names.indexOf(device)];
      if (rival !== plan)
        return {
          ok: false,
          reason: "NameClash",
          message: `Its device would have the name of ${rival?.name}'s; rename either`,
        };
      try {
        return this.#keep(plan, device, present);
      } catch (error) {
        return { ok: false, reason: "NotRunning", message: (error as Error).message };
      }
    });
    this.#syncRoutes(names);
    return states;
  }

  /** Unless they are removed first, the kernel goes on carrying what it can. */
  stop(): void {
    for (const running of this.#running.values()) running.stop();
    this.#running.clear();
    this.#listeners.keep([]);
    this.#icmp?.close();
    this.#netlink.close();
  }

  #keep(plan: TunnelPlan, device: string, present: Present): TunnelState {
    const problem = this.#listeners.problemAt(listenersOf(plan.encapsulation));
    const placed = problem ? { reason: "NoSocket", message: problem } : place(plan, this.#netlink);
    const known = this.#running.get(device);
    if (!("identity" in placed) || !isDeepStrictEqual(placed.identity, known?.tunnel.identity))
      this.#halt(device);
    if (!("identity" in placed)) {
      // The kernel must not go on with a key that has been taken away.
      this.#options.maps()?.removeTunnel(this.#netlink.getLink(device)?.index ?? 0);
      return { ok: false, ...placed };
    }
    this.#icmp ??= rawSocket(PROTOCOL.icmp, PROTOCOL.icmpv6, ({ peer, payload }) => {
      for (const each of this.#running.values())
        each.loop.handlePacket((now) => each.tunnel.hear(now, familyOf(peer.address), payload));
    });
    const host = { ...this.#options, netlink: this.#netlink, listeners: this.#listeners };
    const running = this.#running.get(device) ?? new TunnelDevice(host, device, placed);
    this.#running.set(device, running);
    if (running.follow(plan, placed.route, present)) return describe(running);
    this.#halt(device);
    throw new Error(`The device ${device} was deleted`);
  }

  #halt(device: string): void {
    this.#running.get(device)?.stop();
    this.#running.delete(device);
  }

  #removeAllBut(names: readonly string[]): void {
    const { rolePort, maps } = this.#options;
    for (const device of this.#running.keys()) if (!names.includes(device)) this.#halt(device);
    for (const { name, index } of this.#netlink.listLinks()) {
      if (ownerOfTunnelDevice(name) !== rolePort || names.includes(name)) continue;
      maps()?.removeTunnel(index);
      this.#netlink.deleteLink(index);
    }
  }

  #receive(datagram: ListenerDatagram): void {
    const matches = [...this.#running.values()].filter(
      ({ tunnel, listeners }) =>
        listeners.includes(datagram.listener.key) && tunnel.admits(datagram.peer.address),
    );
    // An endpoint may lie within the range of another tunnel's hosts.
    const match = matches.find(({ tunnel }) => tunnel.onlyPath) ?? matches[0];
    if (match) match.loop.handlePacket((now) => match.tunnel.receive(now, { ...datagram, underlay: 0 }));
    else this.#options.countDrop("unknown_neighbor");
  }

  #syncRoutes(names: readonly string[]): void {
    const { table } = this.#options;
    const running = names
      .flatMap((name) => this.#running.get(name) ?? [])
      .filter(({ tap }) => this.#netlink.getLink(tap.ifindex)?.up);
    const wanted = running.flatMap((it, rank) => {
      const metric = FIRST_METRIC[describe(it).ok ? "working" : "failed"] + rank;
      return it.routes.map(
        (destination): Route => ({
          destination,
          ifindex: it.tap.ifindex,
          metric,
          protocol: RTPROT_STATIC,
          table,
        }),
      );
    });
    const present = this.#netlink
      .listRoutes(RTPROT_STATIC)
      .filter((route) => route.table === table && running.some(({ tap }) => tap.ifindex === route.ifindex));
    syncRoutes(this.#netlink, present, wanted);
  }
}

function describe({ tunnel, tap, isInKernel }: TunnelDevice): TunnelState {
  const { local, healthCheck, far } = tunnel.identity;
  const facts = {
    local,
    device: tap.name,
    mtu: tunnel.mtu,
    dataPath: isInKernel ? "kernel" : "userspace",
  } as const;
  const say = (ok: boolean, reason: string, message: string): TunnelState => ({
    ok,
    reason,
    message,
    ...facts,
  });
  if (far.kind === "routers")
    return tunnel.advertised
      ? say(true, "Connected", "A router has answered")
      : say(false, "Connecting", "No router has answered yet");
  if (!healthCheck) return say(true, "Unchecked", "It is set up, and has no health check");
  const target = formatAddress(healthCheck.destination);
  if (tunnel.health === "up") return say(true, "Connected", `${target} answers through it`);
  if (tunnel.health === "tripped")
    return say(
      false,
      "CircuitOpen",
      `More than ${healthCheck.circuitBreaker?.lossPercent}% of the echoes to ${target} were lost, so its traffic is stopped`,
    );
  const check = `The far end must take this format from ${formatAddress(local)}, and route ${formatAddress(healthCheck.source)} back`;
  return say(
    false,
    tunnel.health === "down" ? "Unreachable" : "Connecting",
    `${target} does not answer through it. ${check}`,
  );
}
