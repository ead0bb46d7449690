import type { Via } from "../core/datagram.ts";
import type { Change } from "../datapath/netlink/changes.ts";
import { Netlink } from "../datapath/netlink/index.ts";
import { InterfaceFinder, type LocalInterface, type UnderlayStatus } from "../underlay/ip/interfaces.ts";
import { type UnderlayListener, UnderlaySocket } from "../underlay/ip/underlay-socket.ts";
import type { Underlay, UnderlayHost } from "../underlay/underlay.ts";
import { Underlays } from "../underlay/underlays.ts";
import type { PathView } from "../wire/inspection.ts";
import { type Endpoint, formatAddress, formatEndpoint } from "../wire/ip/address.ts";
import type { Receiver } from "./mirror/mirror.ts";
import type { RuntimeConfig } from "./role-config.ts";

export type NetworkOptions = Omit<UnderlayHost, "self" | "socket" | "netlink"> & UnderlayListener;

/**
 * This is a role's place on the node's network: its UDP port, the node's interfaces, and the underlay that runs
 * over them. The port stays open while the link changes from one underlay to another.
 */
export class Network {
  readonly socket: UnderlaySocket;
  readonly netlink: Netlink;
  readonly #options: NetworkOptions;
  readonly #finder: InterfaceFinder;
  readonly #underlays = new Underlays();
  #config: RuntimeConfig;
  #underlay: Underlay;
  #physical: readonly LocalInterface[] = [];

  constructor(config: RuntimeConfig, options: NetworkOptions) {
    this.#options = options;
    this.#config = config;
    this.socket = new UnderlaySocket(options.port, options);
    this.netlink = Netlink.open();
    this.#finder = new InterfaceFinder(this.netlink);
    this.#underlay = this.#open(config);
    this.#findInterfaces();
  }

  /** Do not keep it: `configure` may replace it. */
  get underlay(): Underlay {
    return this.#underlay;
  }

  /** The node's own interfaces. The role's are those of `underlay.routes`. */
  get physical(): readonly LocalInterface[] {
    return this.#physical;
  }

  configure(config: RuntimeConfig): void {
    this.#underlay = this.#open(config);
    this.#config = config;
    this.#findInterfaces();
  }

  /** Returns whether the role's interfaces, or its routes to its neighbors, have changed. */
  follow(changes: readonly Change[]): boolean {
    const hasMoved = changes.some(({ kind }) => kind !== "route") && this.#findInterfaces();
    return this.#underlay.follow(changes) || hasMoved;
  }

  async close(options: { readonly keepDevices: boolean }): Promise<void> {
    this.socket.close();
    await this.#underlays.stop(options);
    this.netlink.close();
  }

  /** The addresses at which the role receives, for the kernel's maps. */
  receivers(): Receiver[] {
    const present = this.netlink.listAddresses();
    return this.#underlay.routes.interfaces.flatMap(({ addresses, ifindex, encrypted = false }) =>
      addresses.map((address) => ({
        address,
        ifindex: ifindex ?? present.find((it) => it.address === address)?.ifindex ?? 0,
        encrypted,
      })),
    );
  }

  /** The link's named underlays, as they are on this node. Nothing if it names none. */
  status(): UnderlayStatus[] | undefined {
    const { underlays = [] } = this.#config.settings;
    if (underlays.length === 0) return undefined;
    return underlays.map(({ id, name }) => {
      const { addresses = [], up } = this.#physical.find((it) => it.id === id) ?? {};
      const state = addresses.length === 0 ? "absent" : up ? "up" : "down";
      return { name, addresses: addresses.map(formatAddress), state };
    });
  }

  /** Where a neighbor is on the IP network, if the settings say. People know it by that. */
  endpointOf(peer: Endpoint): Endpoint {
    return this.#underlay.addressing?.endpointOf(peer.address) ?? peer;
  }

  describePath({ underlay, peer }: Via): Pick<PathView, "underlay" | "endpoint"> {
    const endpoint = formatEndpoint(this.endpointOf(peer));
    const named = this.#config.settings.underlays?.find(({ id }) => id === underlay)?.name;
    const route = this.#underlay.routes.to(underlay, peer.address);
    if (route.kind !== "route") return { underlay: named ?? "no route", endpoint };
    return { underlay: route.link ? (named ?? route.link.name) : "local", endpoint };
  }

  #open({ encryption = "none", keyring }: RuntimeConfig): Underlay {
    const { socket, netlink } = this;
    return this.#underlays.select(encryption, { ...this.#options, self: keyring?.self, socket, netlink });
  }

  /** Returns whether the role's interfaces have changed. */
  #findInterfaces(): boolean {
    const { settings, addresses } = this.#config;
    this.#physical = this.#finder.find(settings.underlays ?? [], addresses);
    if (!this.#underlay.setInterfaces(this.#physical)) return false;
    const underlays = this.#physical.map((it) => ({
      id: it.id,
      up: it.up,
      addresses: it.addresses.map(formatAddress),
    }));
    this.#options.log.info({ underlays }, "found the underlays");
    return true;
  }
}
