import type { Change } from "../../datapath/netlink/changes.ts";
import type { Capabilities, OutgoingDatagram, Underlay, UnderlayHost } from "../underlay.ts";
import type { LocalInterface } from "./interfaces.ts";
import { UnderlayRoutes } from "./underlay-routes.ts";
import type { Arrival, UnderlayDatagram } from "./underlay-socket.ts";

/** The IP underlay sends datagrams as plain UDP, over the node's own interfaces and routes. */
export class IpUnderlay implements Underlay {
  readonly capabilities: Capabilities = { multicast: true, hidesNats: false };
  readonly routes: UnderlayRoutes;
  readonly #host: UnderlayHost;

  constructor(host: UnderlayHost) {
    this.#host = host;
    this.routes = new UnderlayRoutes(host.netlink);
  }

  setInterfaces(physical: readonly LocalInterface[]): boolean {
    return this.routes.setInterfaces(physical);
  }

  follow(changes: readonly Change[]): boolean {
    return this.routes.follow(changes);
  }

  send(datagram: OutgoingDatagram): void {
    const route = this.routes.to(datagram.underlay, datagram.peer.address);
    if (route.kind !== "route") this.#host.drop(route.kind);
    else if (!this.#host.socket.send(route.departure, datagram)) this.#host.drop("kernel_refused");
  }

  accept(_datagram: UnderlayDatagram, { local, ifindex }: Arrival): number | undefined {
    const linkId = this.routes.arrivedBy(local, ifindex)?.id;
    if (linkId === undefined) this.#host.drop("unknown_neighbor");
    return linkId;
  }
}
