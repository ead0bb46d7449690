import type { Logger } from "pino";
import { monotonicMillis } from "../../datapath/clock.ts";
import type { Netlink } from "../../datapath/netlink/index.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, type Endpoint, familyOf, sameEndpoint } from "../../wire/ip/address.ts";
import type { NdMessage } from "../../wire/nd/nd.ts";
import {
  deviceName,
  innerAddress,
  WIREGUARD_OVERHEAD,
  wireGuardPort,
} from "../../wire/wireguard-addressing.ts";
import type { LocalInterface } from "../ip/interfaces.ts";
import type { ConfiguredNode } from "../underlay.ts";
import { WireGuardDevice } from "./device.ts";
import type { Contact } from "./introduction.ts";
import { keyOffer } from "./key-offer.ts";
import { Peers } from "./peers.ts";

export interface WireGuardInterfaceOptions {
  readonly self: NodeId;
  /** Its link ID. */
  readonly id: number;
  /** The link's name. */
  readonly link: string;
  readonly rolePort: number;
  readonly netlink: Netlink;
  readonly log: Logger;
  /** The node that has this inner address, if the settings name it. */
  nodeAt(address: Address): ConfiguredNode | undefined;
  /** Whether this device's packets can go to that outer address. */
  reaches(address: Address): boolean;
  sendOffer(to: NodeId, endpoint: Endpoint, offer: NdMessage): void;
  /** The device has come or gone. */
  onChange(): void;
}

/** A key offer of ours that has had no answer. */
interface PendingOffer {
  readonly id: NodeId;
  readonly endpoint: Endpoint;
  /** The endpoint is the best of those that we can reach. */
  readonly isFirst: boolean;
  /** A session works elsewhere, which a late answer from there must not end. */
  readonly isReturn: boolean;
  repeated: boolean;
}

/** A WireGuard interface is one device, with the key offers and introductions that give it its peers. */
export class WireGuardInterface {
  readonly peers: Peers;
  readonly device: WireGuardDevice;
  readonly #options: WireGuardInterfaceOptions;
  readonly #address: Address;
  readonly #port: number;
  /** At most one for each node that the settings name. */
  readonly #pending = new Map<NodeId, PendingOffer>();
  #outerAddresses: readonly Address[] = [];
  /**
   * The device that an earlier process left, until it has been taken over. The eBPF program is using it, and
   * would drop packets for as long as the underlay had no device.
   */
  #inheritedIfindex: number | undefined;
  #mtu = 0;
  #readsWanted = 0;
  #counters: Promise<Map<string, number>> | undefined;

  constructor(options: WireGuardInterfaceOptions) {
    const { self, id, link, rolePort, netlink, log, onChange } = options;
    this.#options = options;
    this.#address = innerAddress(self, id);
    this.#port = wireGuardPort(rolePort, id);
    this.#inheritedIfindex = netlink.getLink(deviceName(this.#port))?.index;
    this.peers = new Peers({
      change: (change) => this.device.change(change),
      ask: (address, attempt) => this.#ask(address, attempt),
      askBack: (address) => this.#ask(address, 0, true),
      received: (key) => this.#received(key),
      random: Math.random,
    });
    this.device = new WireGuardDevice({
      link,
      port: this.#port,
      address: this.#address,
      netlink,
      log,
      onStart: (kept) => {
        this.#inheritedIfindex = undefined;
        this.peers.restart(monotonicMillis(), kept);
        onChange();
      },
      onLoss: onChange,
    });
  }

  /** Takes the outer interface and its MTU, and returns the one that the role uses. With no device, that leads nowhere. */
  runOver({ preferences, addresses, up }: LocalInterface, mtu: number): LocalInterface {
    this.#outerAddresses = addresses;
    this.#mtu = mtu - WIREGUARD_OVERHEAD[addresses.every((address) => familyOf(address) === 4) ? 4 : 6];
    this.device.maintain(this.#mtu);
    const ifindex = this.device.running?.ifindex ?? this.#inheritedIfindex ?? 0;
    return {
      id: this.#options.id,
      preferences,
      addresses: [this.#address],
      up,
      ifindex,
      encrypted: true,
      mtu: this.#mtu,
    };
  }

  maintain(): void {
    this.device.maintain(this.#mtu);
  }

  heard(address: Address): void {
    if (this.peers.heard(monotonicMillis(), address)) void this.readEndpoints();
  }

  /** WireGuard follows a peer that moves, and tells nobody. */
  async readEndpoints(): Promise<void> {
    if (this.#readsWanted++ > 0) return;
    while (this.#readsWanted > 0) {
      const served = this.#readsWanted;
      this.peers.observe((await this.device.peers()) ?? []);
      this.#readsWanted -= served;
    }
  }

  /** Resolves with the answer, once the device will take the sender's handshake. */
  async takeOffer(sender: NodeId, { underlay, key, endpoints }: Contact): Promise<NdMessage | undefined> {
    const isReady = await this.peers.offered(
      monotonicMillis(),
      innerAddress(sender, underlay),
      key,
      endpoints,
    );
    return isReady ? this.#offer("answer") : undefined;
  }

  /** Returns false if it is of no use. We call where we asked, so a copy from elsewhere misleads nobody. */
  takeAnswer(sender: NodeId, { underlay, key }: Contact, from: Endpoint): boolean {
    const pending = this.#pending.get(sender);
    if (!pending || underlay !== 0) return false;
    if (pending.isReturn && !sameEndpoint(from, pending.endpoint)) return false;
    this.#pending.delete(sender);
    const { address, port } = pending.endpoint;
    const endpoint = { address, port: wireGuardPort(port, underlay) };
    return this.peers.answered(
      monotonicMillis(),
      innerAddress(sender, underlay),
      key,
      endpoint,
      pending.isFirst,
    );
  }

  /** A node that has just started refuses a first message, with a notice that makes the next one good. */
  takeNotice(from: Endpoint): void {
    const pending = this.#pending.values().find(({ endpoint }) => sameEndpoint(endpoint, from));
    if (!pending || pending.repeated) return;
    pending.repeated = true;
    this.#send(pending);
  }

  /** Returns false if it is of no use. */
  takeIntroduction(id: NodeId, { underlay, key, endpoints }: Contact): boolean {
    // Until the device has been read, a peer that it already has would look new, and lose its session.
    if (this.#inheritedIfindex !== undefined) return false;
    const address = innerAddress(id, underlay);
    const candidates = endpoints.filter((endpoint) => this.#options.reaches(endpoint.address));
    if (candidates.length === 0 || this.#options.nodeAt(address)) return true;
    return this.peers.introduced(monotonicMillis(), address, key, candidates);
  }

  /** Peers that fall silent together share one reading. */
  async #received(key: string): Promise<number> {
    this.#counters ??= this.device.peers().then((peers = []) => {
      this.#counters = undefined;
      return new Map(peers.map((peer) => [peer.key, peer.received]));
    });
    return (await this.#counters).get(key) ?? 0;
  }

  #ask(address: Address, attempt: number, isReturn = false): boolean {
    const node = this.#options.nodeAt(address);
    if (!node) return false;
    const endpoints = node.endpoints.filter((endpoint) => this.#options.reaches(endpoint.address));
    const endpoint = endpoints[attempt % endpoints.length];
    if (endpoint) {
      const pending = {
        id: node.id,
        endpoint,
        isFirst: endpoint === endpoints[0],
        isReturn,
        repeated: false,
      };
      this.#pending.set(node.id, pending);
      this.#send(pending);
    }
    return true;
  }

  #send({ id, endpoint }: PendingOffer): void {
    const offer = this.#offer("offer");
    if (offer) this.#options.sendOffer(id, endpoint, offer);
  }

  #offer(kind: "offer" | "answer"): NdMessage | undefined {
    const key = this.device.running?.publicKey;
    const endpoints = this.#outerAddresses.map((address) => ({ address, port: this.#port }));
    return key === undefined ? undefined : keyOffer(kind, { underlay: this.#options.id, key, endpoints });
  }
}
