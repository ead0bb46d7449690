import { deviceHasIpv6 } from "../../datapath/ipv6.ts";
import type { Netlink } from "../../datapath/netlink/index.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address } from "../../wire/ip/address.ts";
import { deviceName, innerAddress, isDeviceName, wireGuardPort } from "../../wire/wireguard-addressing.ts";
import type { LocalInterface } from "../ip/interfaces.ts";
import type { UnderlayHost } from "../underlay.ts";
import { PacketSocket } from "./packet-socket.ts";

/** Such a device cannot hold its address, so it shows it in its alias, in hex. That is how the node's roles find each other. */
const ADDRESS_ALIAS = /^[\da-f]{32}$/;

/** This gives each WireGuard device that has no IPv6 a packet socket, and follows IPv6 being switched off and on. */
export class PacketSockets {
  readonly #host: UnderlayHost;
  readonly #self: NodeId;
  readonly #sockets = new Map<number, PacketSocket>();
  #failure: string | undefined;

  constructor(host: UnderlayHost, self: NodeId) {
    this.#host = host;
    this.#self = self;
  }

  get failure(): string | undefined {
    return this.#failure;
  }

  /** Nothing if the role's UDP socket serves this interface. */
  of(linkId: number): PacketSocket | undefined {
    return this.#sockets.get(linkId);
  }

  /** Takes all the role's WireGuard interfaces. Those without IPv6 come back with `onNode` set. */
  follow(interfaces: readonly LocalInterface[]): LocalInterface[] {
    const { port, netlink } = this.#host;
    const lacking = interfaces.filter(({ id }) => !deviceHasIpv6(deviceName(wireGuardPort(port, id))));
    for (const [id, socket] of this.#sockets) {
      if (lacking.some((it) => it.id === id && it.ifindex === socket.ifindex)) continue;
      socket.close();
      this.#sockets.delete(id);
      if (netlink.getLink(socket.ifindex)) netlink.setLink(socket.ifindex, { alias: "" });
    }
    this.#failure = undefined;
    for (const { id, ifindex } of lacking) if (ifindex) this.#serve(id, ifindex);
    const onNode = lacking.length > 0 ? addressesOnNode(netlink) : [];
    return interfaces.map((it) => (lacking.includes(it) ? { ...it, onNode } : it));
  }

  close(): void {
    for (const socket of this.#sockets.values()) socket.close();
    this.#sockets.clear();
  }

  #serve(id: number, ifindex: number): void {
    const { port, netlink, onDatagram, drop } = this.#host;
    const address = innerAddress(this.#self, id);
    try {
      if (!this.#sockets.has(id))
        this.#sockets.set(id, new PacketSocket({ ifindex, self: { address, port }, onDatagram, drop }));
      const alias = address.toString(16);
      if (netlink.getLink(ifindex)?.alias !== alias) netlink.setLink(ifindex, { alias });
    } catch (error) {
      this.#failure = `with IPv6 off, encryption needs a packet socket and CAP_NET_RAW: ${(error as Error).message}`;
    }
  }
}

function addressesOnNode(netlink: Netlink): Address[] {
  return netlink
    .listLinks()
    .flatMap(({ name, alias = "" }) =>
      isDeviceName(name) && ADDRESS_ALIAS.test(alias) ? BigInt(`0x${alias}`) : [],
    );
}
