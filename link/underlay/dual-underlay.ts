import type { Change } from "../datapath/netlink/changes.ts";
import type { Address } from "../wire/ip/address.ts";
import { isInnerAddress } from "../wire/wireguard-addressing.ts";
import type { LocalInterface } from "./ip/interfaces.ts";
import type { Routes } from "./ip/underlay-routes.ts";
import type { Arrival, UnderlayDatagram } from "./ip/underlay-socket.ts";
import type {
  Addressing,
  Capabilities,
  OutgoingDatagram,
  Sessions,
  Underlay,
  UnderlayHost,
} from "./underlay.ts";
import { isKeyOffer } from "./wireguard/key-offer.ts";

export interface DualParts {
  readonly plain: Underlay;
  readonly encrypted: Underlay;
  /** The one that a role sends by wherever its probes are answered. */
  readonly preferred: "plain" | "encrypted";
}

/**
 * The dual underlay runs plain UDP and WireGuard side by side, which makes encryption a property of each path: one
 * to an address inside WireGuard is encrypted, and any other is not. It keeps no state, so its parts go on
 * undisturbed when a role takes it up or leaves it.
 */
export class DualUnderlay implements Underlay {
  readonly capabilities: Capabilities;
  readonly routes: Routes;
  readonly addressing: Addressing | undefined;
  readonly sessions: Sessions | undefined;
  readonly #host: Pick<UnderlayHost, "signer" | "drop">;
  readonly #plain: Underlay;
  readonly #encrypted: Underlay;
  /** The preferred one comes first. */
  readonly #both: readonly Underlay[];

  constructor(host: Pick<UnderlayHost, "signer" | "drop">, { plain, encrypted, preferred }: DualParts) {
    const both = preferred === "plain" ? [plain, encrypted] : [encrypted, plain];
    this.#host = host;
    this.#plain = plain;
    this.#encrypted = encrypted;
    this.#both = both;
    this.capabilities = { ...encrypted.capabilities, hidesNats: false };
    this.addressing = encrypted.addressing;
    this.sessions = encrypted.sessions;
    this.routes = {
      get interfaces() {
        return both.flatMap(({ routes }) => routes.interfaces);
      },
      to: (linkId, peer) => this.#partFor(peer).routes.to(linkId, peer),
      arrivedBy: (local, ifindex) => this.#partFor(local).routes.arrivedBy(local, ifindex),
      outgoingInterfaces: () => both.flatMap(({ routes }) => routes.outgoingInterfaces()),
      prune() {
        for (const { routes } of both) routes.prune();
      },
    };
  }

  setInterfaces(physical: readonly LocalInterface[]): boolean {
    return this.#both.map((each) => each.setInterfaces(physical)).includes(true);
  }

  follow(changes: readonly Change[]): boolean {
    return this.#both.map((each) => each.follow(changes)).includes(true);
  }

  send(datagram: OutgoingDatagram): void {
    this.#partFor(datagram.peer.address).send(datagram);
  }

  accept(datagram: UnderlayDatagram, arrival: Arrival): number | undefined {
    if (isInnerAddress(arrival.local) || isKeyOffer(this.#host.signer(), datagram.payload))
      return this.#encrypted.accept(datagram, arrival);
    // What came in the clear must not pass for a packet of an encrypted path.
    if (isInnerAddress(datagram.peer.address)) return void this.#host.drop("unencrypted");
    return this.#plain.accept(datagram, arrival);
  }

  maintain(): void {
    for (const each of this.#both) each.maintain?.();
  }

  whyNotReady(): string | undefined {
    return this.#encrypted.whyNotReady?.();
  }

  #partFor(address: Address): Underlay {
    return isInnerAddress(address) ? this.#encrypted : this.#plain;
  }
}
