import { createSocket, type Socket } from "node:dgram";
import { networkInterfaces } from "node:os";
import type { Logger } from "../../../process/log.ts";
import type { Datagram } from "../../core/datagram.ts";
import type { Subscription } from "../../protocol/effects.ts";
import { subscriptionKey } from "../../protocol/multicast/underlay-groups.ts";
import { familyOf, formatAddress, parseAddress } from "../../wire/ip/address.ts";

export interface GroupSocketOptions {
  readonly onSubscribed: (subscription: Subscription) => void;
  readonly onDatagram: (datagram: Datagram) => void;
  readonly log: Logger;
}

/** These are a Client's sockets for the underlay's multicast groups, on which Servers send the link's multicast. */
export class GroupSockets {
  readonly #options: GroupSocketOptions;
  readonly #sockets = new Map<string, Socket>();

  constructor(options: GroupSocketOptions) {
    this.#options = options;
  }

  /** If it fails, `onSubscribed` is not called, and so the group's packets keep coming by unicast. */
  open(subscription: Subscription): void {
    const { onSubscribed, onDatagram, log } = this.#options;
    const { underlay, local, port } = subscription;
    const group = formatAddress(subscription.group);
    const socket = createSocket({ type: familyOf(local) === 4 ? "udp4" : "udp6", reuseAddr: true });
    const fail = (err: unknown): void => log.warn({ err, group }, "cannot listen to a group of the underlay");
    this.#sockets.set(subscriptionKey(subscription), socket);
    socket.on("error", fail);
    socket.on("message", (payload, from) => {
      const peer = { address: parseAddress(from.address.replace(/%.*/, "")), port: from.port };
      onDatagram({ underlay, peer, payload, hopLimit: 1, trafficClass: 0 });
    });
    // Bound to the group, it hears no other group and no unicast.
    socket.bind(port, group, () => {
      try {
        socket.addMembership(group, interfaceOf(subscription));
        onSubscribed(subscription);
      } catch (error) {
        fail(error);
      }
    });
  }

  close(subscription: Subscription): void {
    this.#sockets.get(subscriptionKey(subscription))?.close();
    this.#sockets.delete(subscriptionKey(subscription));
  }

  closeAll(): void {
    for (const socket of this.#sockets.values()) socket.close();
    this.#sockets.clear();
  }
}

/** IPv4 names an interface by its address, and IPv6 by a zone. */
function interfaceOf({ local }: Subscription): string {
  if (familyOf(local) === 4) return formatAddress(local);
  const found = Object.entries(networkInterfaces()).find(([, addresses]) =>
    addresses?.some(({ address }) => parseAddress(address) === local),
  );
  if (!found) throw new Error(`no interface has the address ${formatAddress(local)}`);
  return `::%${found[0]}`;
}
