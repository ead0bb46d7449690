/** A WireGuard device in the place of an underlay, and the exchanges that give it its peers. */
import type { Logger } from "pino";
import { monotonicMillis } from "../../datapath/clock.ts";
import type { Netlink } from "../../datapath/netlink/index.ts";
import type { Located } from "../../runtime/role-config.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, type Endpoint, familyOf, sameEndpoint } from "../../wire/ip/address.ts";
import type { NdMessage } from "../../wire/nd/nd.ts";
import { innerAddress, WIREGUARD_OVERHEAD, wireGuardPort } from "../../wire/wireguard-addressing.ts";
import type { LocalInterface } from "../ip/interfaces.ts";
import { kernelDevice, WireGuardDevice } from "./device.ts";
import type { Contact } from "./introduction.ts";
import { keyOffer } from "./key-offer.ts";
import { Peers } from "./peers.ts";

export interface EncryptedUnderlayOptions {
  readonly self: NodeId;
  readonly id: number;
  readonly rolePort: number;
  readonly netlink: Netlink;
  readonly log: Logger;
  located(address: Address): Located | undefined;
  /** Whether this device's packets can go to that real address. */
  reaches(address: Address): boolean;
  sendOffer(to: NodeId, endpoint: Endpoint, offer: NdMessage): void;
  /** The device has come or gone. */
  onChange(): void;
}

interface Question {
  readonly id: NodeId;
  readonly endpoint: Endpoint;
  readonly isFirst: boolean;
  /** A session works elsewhere, which a late answer from there must not end. */
  readonly isReturn: boolean;
  repeated: boolean;
}

export class EncryptedUnderlay {
  readonly peers: Peers;
  readonly device: WireGuardDevice;
  readonly #options: EncryptedUnderlayOptions;
  readonly #address: Address;
  readonly #port: number;
  /** Our offers that have had no answer: at most one for each station of the settings. */
  readonly #questions = new Map<NodeId, Question>();
  #realAddresses: readonly Address[] = [];
  /**
   * The kernel device that an earlier process left, until it has been taken over. The eBPF program is using it, and
   * would drop packets for as long as the underlay had no device.
   */
  #inheritedIfindex: number | undefined;
  #mtu = 0;
  #readsWanted = 0;
  #counters: Promise<Map<string, number>> | undefined;

  constructor(options: EncryptedUnderlayOptions) {
    const { self, id, rolePort, netlink, log, onChange } = options;
    this.#options = options;
    this.#address = innerAddress(self, id);
    this.#port = wireGuardPort(rolePort, id);
    this.#inheritedIfindex = kernelDevice(netlink, this.#port)?.index;
    this.peers = new Peers({
      change: (change) => this.device.change(change),
      ask: (address, attempt) => this.#ask(address, attempt),
      askBack: (address) => this.#ask(address, 0, true),
      received: (key) => this.#received(key),
      random: Math.random,
    });
    this.device = new WireGuardDevice({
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

  /** What the station sees of it. With no device, it leads nowhere. `mtu` is that of the real one. */
  cover({ preferences, addresses, up }: LocalInterface, mtu: number): LocalInterface {
    this.#realAddresses = addresses;
    this.#mtu = mtu - WIREGUARD_OVERHEAD[addresses.every((address) => familyOf(address) === 4) ? 4 : 6];
    this.device.maintain(this.#mtu);
    const ifindex = this.device.running?.ifindex ?? this.#inheritedIfindex ?? 0;
    return {
      id: this.#options.id,
      preferences,
      addresses: [this.#address],
      up,
      ifindex,
      sealed: true,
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
    const question = this.#questions.get(sender);
    if (!question || underlay !== 0) return false;
    if (question.isReturn && !sameEndpoint(from, question.endpoint)) return false;
    this.#questions.delete(sender);
    const { address, port } = question.endpoint;
    const endpoint = { address, port: wireGuardPort(port, underlay) };
    return this.peers.answered(
      monotonicMillis(),
      innerAddress(sender, underlay),
      key,
      endpoint,
      question.isFirst,
    );
  }

  /** A station that has just started refuses a first message, with a notice that makes the next one good. */
  takeNotice(from: Endpoint): void {
    const question = this.#questions.values().find(({ endpoint }) => sameEndpoint(endpoint, from));
    if (!question || question.repeated) return;
    question.repeated = true;
    this.#send(question);
  }

  /** Returns false if it is of no use. */
  takeIntroduction(id: NodeId, { underlay, key, endpoints }: Contact): boolean {
    // Until the device has been read, a peer that it already has would look new, and lose its session.
    if (this.#inheritedIfindex !== undefined) return false;
    const address = innerAddress(id, underlay);
    const candidates = endpoints.filter((endpoint) => this.#options.reaches(endpoint.address));
    if (candidates.length === 0 || this.#options.located(address)) return true;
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
    const located = this.#options.located(address);
    if (!located) return false;
    const endpoints = located.endpoints.filter((endpoint) => this.#options.reaches(endpoint.address));
    const endpoint = endpoints[attempt % endpoints.length];
    if (endpoint) {
      const question = {
        id: located.id,
        endpoint,
        isFirst: endpoint === endpoints[0],
        isReturn,
        repeated: false,
      };
      this.#questions.set(located.id, question);
      this.#send(question);
    }
    return true;
  }

  #send({ id, endpoint }: Question): void {
    const offer = this.#offer("offer");
    if (offer) this.#options.sendOffer(id, endpoint, offer);
  }

  #offer(kind: "offer" | "answer"): NdMessage | undefined {
    const key = this.device.running?.publicKey;
    const endpoints = this.#realAddresses.map((address) => ({ address, port: this.#port }));
    return key === undefined ? undefined : keyOffer(kind, { underlay: this.#options.id, key, endpoints });
  }
}
