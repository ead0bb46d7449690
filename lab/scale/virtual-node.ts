/** A virtual node exists only in the load generator. It runs the product's own Client, with no kernel beneath it. */
import { randomBytes, randomInt } from "node:crypto";
import type { Millis } from "../../link/core/timers.ts";
import { Client } from "../../link/protocol/client/client.ts";
import type { Effect } from "../../link/protocol/effects.ts";
import { ForwardingTable } from "../../link/protocol/forwarding/forwarding-table.ts";
import type { LeaseAnswer, LinkSettings, PodIdentity } from "../../link/protocol/model.ts";
import { EventLoop } from "../../link/runtime/event-loop.ts";
import { Keyring } from "../../link/trust/keyring.ts";
import { PrivateKey, PublicKey } from "../../link/trust/keys.ts";
import type { LinkTrust } from "../../link/trust/link-trust.ts";
import type { UnderlayDatagram, UnderlaySocket } from "../../link/underlay/ip/underlay-socket.ts";
import { type NodeId, nodeId } from "../../link/wire/aero/identity.ts";
import type { Address } from "../../link/wire/ip/address.ts";
import { ONLY_LINK } from "../../link/wire/nd/link-preference.ts";

export interface SharedLink {
  readonly settings: LinkSettings;
  readonly trust: LinkTrust;
  readonly port: number;
  /** Shared by all the virtual nodes. */
  readonly socket: UnderlaySocket;
}

const UNDERLAY = { id: ONLY_LINK.linkId, mtu: 1500 };
/** Probes are sent on multiples of their interval, and real machines have booted at different times. */
const MAX_UPTIME_MS = 3_600_000;
const LEASE_TIMEOUT_MS = 120_000;

/** A virtual node signs, and the Servers check that. Checking them in turn would only take the machine from them. */
class UncheckedKey extends PublicKey {
  override verify(): boolean {
    return true;
  }
}

export class VirtualNode {
  /** The Servers that it has at some time passed over, or taken for dead. */
  readonly doubted = new Set<NodeId>();
  readonly name: string;
  readonly address: Address;
  readonly key: PrivateKey = PrivateKey.generate();
  readonly #socket: UnderlaySocket;
  readonly #uptimeMs = randomInt(MAX_UPTIME_MS);
  readonly #table = new ForwardingTable();
  readonly #client: Client;
  readonly #loop: EventLoop<Effect>;
  readonly #waiting = new Map<string, (answer: LeaseAnswer) => void>();
  readonly #onLost: (message: string) => void;

  constructor(
    name: string,
    address: Address,
    { settings, trust, port, socket }: SharedLink,
    onLost: (message: string) => void,
  ) {
    this.name = name;
    this.address = address;
    this.#socket = socket;
    this.#onLost = onLost;
    const keyring = new Keyring(nodeId(settings.identity, "client", name));
    keyring.mode = trust.mode;
    const infra = { keys: trust.publicKeys.map((text) => new UncheckedKey(PublicKey.parse(text).bytes)) };
    keyring.setDirectory("infra", { get: () => infra });
    keyring.own = { current: this.key };
    const underlays = [
      { id: UNDERLAY.id, preferences: ONLY_LINK.preferences, addresses: [address], up: true },
    ];
    this.#client = new Client({
      name,
      port,
      held: [],
      config: { settings, underlays, keyring },
      table: this.#table,
      environment: { randomBytes, wallClock: Date.now, underlayMtu: () => UNDERLAY.mtu },
    });
    const machine = {
      wake: (now: Millis) => this.#client.wake(now + this.#uptimeMs),
      nextWake: () => {
        const at = this.#client.nextWake();
        return at === undefined ? undefined : at - this.#uptimeMs;
      },
    };
    this.#loop = new EventLoop(machine, {
      apply: (effect) => this.#apply(effect),
      onPacketError: (error) => onLost(String(error)),
    });
  }

  /** Where its pods' first packets would go. */
  get server(): NodeId | undefined {
    return this.#table.defaultNeighbor?.id;
  }

  start(): void {
    this.#run((now) => this.#client.start(now));
  }

  review(): void {
    this.#run((now) => this.#client.review(now));
  }

  receive(datagram: UnderlayDatagram): void {
    this.#run((now) => this.#client.receive(now, { ...datagram, underlay: UNDERLAY.id }));
  }

  /** One IPv6 prefix. */
  request(pod: PodIdentity): Promise<LeaseAnswer> {
    const holder = { id: pod.uid.replaceAll("-", ""), pod };
    return new Promise((resolve) => {
      this.#waiting.set(holder.id, resolve);
      this.#run((now) => this.#client.request(now, holder, [{ family: 6 }], LEASE_TIMEOUT_MS));
    });
  }

  #run(event: (now: Millis) => Effect[]): void {
    this.#loop.run((now) => event(now + this.#uptimeMs));
  }

  #apply(effect: Effect): void {
    if (effect.kind === "send") this.#socket.send({ source: this.address }, effect);
    else if (effect.kind === "path" && effect.state !== "up") this.doubted.add(effect.id);
    else if (effect.kind === "lost") this.#onLost(effect.message);
    else if (effect.kind === "answer") {
      this.#waiting.get(effect.holderId)?.(effect.answer);
      this.#waiting.delete(effect.holderId);
    }
  }
}
