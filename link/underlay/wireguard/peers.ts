/**
 * `Peers` decides which peers one WireGuard device has, and when to start a handshake. It does no I/O.
 * To "call" a peer is to start a handshake with it, and to "ask" it is to send it a key offer.
 *
 * WireGuard takes 15 s to doubt a session and 5 s to repeat a handshake. The role's probes know far
 * sooner, so a peer that does not answer them is set up afresh. That loses the packets in flight, so it is not
 * done while the session still receives: the kernel's WireGuard carries on while a neighbor's process is away.
 */
import type { Millis } from "../../core/timers.ts";
import { type Address, type Endpoint, sameEndpoint } from "../../wire/ip/address.ts";
import { AllowedIps } from "./allowed-ips.ts";
import type { PeerChange, PeerSetting, SessionChange } from "./wg.ts";

export interface PeerActions {
  /** Resolves with whether the device took it. */
  change(change: PeerChange): Promise<boolean>;
  /** Sends a key offer, if the settings say where this node is. Returns whether they do. */
  ask(address: Address, attempt: number): boolean;
  /** Sends a key offer to the node's first endpoint, while a session at another works. */
  askBack(address: Address): void;
  /** The bytes that the device has had from the peer. It is 0 until a handshake has completed. */
  received(key: string): Promise<number>;
  /** From 0 to 1. */
  random(): number;
}

/** A datagram that waits for its peer to be set up. */
export interface HeldDatagram {
  send(): void;
  drop(): void;
}

/** What the device has reported of a session since the role last heard from the peer. */
interface SessionCheck {
  /** Unset until the first reading. */
  received?: number;
  /** When a reading last showed more than the one before. */
  grewAt?: Millis;
  isReading?: boolean;
}

interface Peer {
  readonly address: Address;
  key?: string;
  /** Where we last called it, or where the device last heard it. */
  endpoint?: Endpoint;
  /** Where it says that it listens, or where its introduction does. */
  candidates: readonly Endpoint[];
  /** Set if it is for us to call: a node that came with a key offer calls again by itself. */
  introduced: boolean;
  /** The device has it, so WireGuard holds its packets from here on. */
  installed: boolean;
  /** Datagrams that wait for `installed`. */
  held: HeldDatagram[];
  /** It is on this machine, so datagrams reach it with or without a session. */
  onNode?: boolean;
  /** Whether the role's probes are being answered. */
  up: boolean;
  heardAt?: Millis;
  unansweredSince?: Millis;
  check?: SessionCheck;
  /** How often it has been set up since it was last heard. */
  attempts: number;
  nextAttemptAt: Millis;
  /** Its first endpoint has answered an offer since it was last heard. */
  firstAnswered?: boolean;
  /** Set while it is called elsewhere only because its first endpoint gave no answer. */
  askBackAt?: Millis;
  /** Where its working session was last moved to, and how often. */
  moved?: { readonly to: Endpoint; readonly count: number };
  usedAt: Millis;
}

export const MAX_PEERS = 16_384;
export const IDLE_MS = 15_000;
const MAX_HELD = 8;
/** Longer than a round trip, so that a reply in flight is not taken for lost. */
const SILENCE_MS = 400;
/** A datagram that follows one from the peer this closely may be a reply, which nothing answers. */
const REPLY_MS = 200;
/** WireGuard sends a keepalive within 10 s of a packet that it has not answered, such as a probe. */
const KEEPALIVE_WAIT_MS = 15_000;
const GREETING_GAP_MS = 3_000;
const RETRY = { firstMs: 400, longestMs: 3_200 } as const;
/** The gap leaves time for the device to report whether a move has held. */
const ASK_BACK = { firstMs: 1_000, gapMs: 10_000, maxMoves: 3 } as const;

export class Peers {
  readonly allowedIps: AllowedIps;
  readonly #actions: PeerActions;
  readonly #byAddress = new Map<string, Peer>();
  readonly #byKey = new Map<string, Peer>();

  constructor(actions: PeerActions) {
    this.#actions = actions;
    this.allowedIps = new AllowedIps({
      change: (change) => actions.change(change),
      keyOf: (address) => {
        const peer = this.#find(address);
        return peer?.installed ? peer.key : undefined;
      },
    });
  }

  /** How many peers the device has. */
  get size(): number {
    return this.#byKey.size;
  }

  /** What a Server can tell others of a node: the endpoint that it was heard from comes first. */
  describe(address: Address): { key: string; endpoints: Endpoint[] } | undefined {
    const peer = this.#find(address);
    if (!peer?.key) return undefined;
    const { key, endpoint, candidates } = peer;
    const others = candidates.filter((candidate) => !sameEndpoint(candidate, endpoint));
    return { key, endpoints: endpoint ? [endpoint, ...others] : others };
  }

  /** The role has a datagram for this address. It is what sets a peer up, and what repairs one. */
  send(now: Millis, address: Address, datagram: HeldDatagram): void {
    const peer = this.#use(now, address);
    if (!peer) return void datagram.drop();
    if (now - (peer.heardAt ?? -Infinity) >= REPLY_MS) peer.unansweredSince ??= now;
    const isSilent = !peer.up && now - (peer.unansweredSince ?? now) >= SILENCE_MS;
    if (!peer.key || isSilent) this.#repair(now, peer);
    else if (peer.up) this.#askBack(now, peer);
    if (peer.installed) datagram.send();
    else if (peer.held.push(datagram) > MAX_HELD) peer.held.shift()?.drop();
  }

  /**
   * The role has a datagram for another role on this machine. A Server needs its key all the same, to introduce
   * it, and no silence would tell that a new Server lacks it. So the offer is repeated.
   */
  greet(now: Millis, address: Address): void {
    const peer = this.#use(now, address);
    if (!peer || now < peer.nextAttemptAt) return;
    peer.onNode = true;
    peer.nextAttemptAt = now + (peer.key ? GREETING_GAP_MS : RETRY.firstMs);
    this.#actions.ask(address, 0);
  }

  /** Returns true if the peer had been missing, in which case it may well have a new endpoint. */
  heard(now: Millis, address: Address): boolean {
    const peer = this.#find(address);
    if (!peer) return false;
    const wasMissing = peer.attempts > 0;
    peer.heardAt = now;
    peer.unansweredSince = undefined;
    peer.check = undefined;
    peer.attempts = 0;
    peer.firstAnswered = false;
    return wasMissing;
  }

  setPathState(address: Address, up: boolean): void {
    const peer = this.#find(address);
    if (peer) peer.up = up;
  }

  /** A node has offered its key, and will call. Resolves with whether the device is ready for that. */
  async offered(
    now: Millis,
    address: Address,
    key: string,
    candidates: readonly Endpoint[],
  ): Promise<boolean> {
    const peer = this.#learn(now, address, key);
    if (!peer) return false;
    peer.candidates = candidates;
    if (peer.onNode && peer.installed) return true;
    peer.attempts ||= 1;
    return this.#install(peer, { kind: "allow", key, address });
  }

  /** The answer to our own offer. Returns false if the key cannot be used. */
  answered(now: Millis, address: Address, key: string, endpoint: Endpoint, isFirst: boolean): boolean {
    const peer = this.#learn(now, address, key);
    if (!peer) return false;
    if (peer.up && peer.installed && !peer.onNode) {
      if (isFirst) this.#move(now, peer, key, endpoint);
      return true;
    }
    peer.firstAnswered ||= isFirst;
    peer.askBackAt = peer.firstAnswered ? undefined : now + ASK_BACK.firstMs;
    if (!(peer.onNode && peer.installed)) this.#call(peer, key, endpoint);
    return true;
  }

  /**
   * A Server has told us of a Client, and tells that Client of us. Both call, which opens each one's NAT
   * to the other. Returns false if the key cannot be used.
   */
  introduced(now: Millis, address: Address, key: string, candidates: readonly Endpoint[]): boolean {
    const before = this.#find(address)?.key;
    const peer = this.#learn(now, address, key);
    if (!peer) return false;
    const hasMoved = !sameEndpoint(peer.candidates[0], candidates[0]);
    // A session that is in use has followed the peer by itself.
    const isNews = key !== before || (hasMoved && peer.attempts > 0);
    peer.candidates = candidates;
    peer.introduced = true;
    if (isNews) {
      peer.attempts = 0;
      this.#attempt(now, peer);
    } else if (peer.attempts > 0) this.#repair(now, peer);
    return true;
  }

  /** The device is new, and holds only these. Neighbors still have their old sessions, so we call them all. */
  restart(now: Millis, kept: readonly PeerSetting[]): void {
    this.allowedIps.stop();
    for (const peer of this.#byAddress.values()) {
      const { key, address, endpoint } = peer;
      peer.installed = false;
      peer.check = undefined;
      if (key && endpoint) this.#call(peer, key, endpoint);
      else if (key) void this.#install(peer, { kind: "allow", key, address });
    }
    for (const { key, address, endpoint } of kept) {
      const peer = this.#find(address)?.key ? undefined : this.#learn(now, address, key);
      if (!peer) continue;
      Object.assign(peer, { endpoint, attempts: 0 });
      this.#release(peer);
    }
    this.allowedIps.start(kept);
  }

  /** Takes in what the device reports, and removes any peer that a failed command has left there. */
  observe(settings: readonly PeerSetting[]): void {
    for (const { key, endpoint } of settings) {
      const peer = this.#byKey.get(key);
      if (peer) peer.endpoint = endpoint ?? peer.endpoint;
      else void this.#actions.change({ kind: "remove", key });
    }
    this.allowedIps.observe(settings);
  }

  /** The kernel carries data unseen, so a peer is idle only when the role has no path to it either. */
  sweep(now: Millis, hasPath: (address: Address) => boolean): void {
    for (const [name, peer] of this.#byAddress) {
      if (now - peer.usedAt < IDLE_MS || hasPath(peer.address)) continue;
      this.#byAddress.delete(name);
      this.#dropKey(peer);
      for (const datagram of peer.held.splice(0)) datagram.drop();
    }
  }

  /** Sets the peer up afresh, unless the device shows that its session works. */
  #repair(now: Millis, peer: Peer): void {
    if (now < peer.nextAttemptAt || peer.check?.isReading) return;
    if (!peer.key || !peer.installed) return void this.#attempt(now, peer);
    const check = { ...peer.check, isReading: true };
    peer.check = check;
    void this.#actions.received(peer.key).then((received) => {
      if (peer.check !== check) return;
      const grewAt = received > (check.received ?? received) ? now : check.grewAt;
      peer.check = { received, grewAt };
      // A Client that comes back with a new key is introduced again. A Server has to be asked, so it gets no wait.
      const isTrusted = peer.introduced && now - (grewAt ?? -Infinity) < KEEPALIVE_WAIT_MS;
      // The first reading may count only what came before the silence, so it takes a second to tell.
      const mayWork = received > (check.received ?? 0);
      if (isTrusted) peer.nextAttemptAt = now + RETRY.longestMs;
      else if (mayWork) peer.nextAttemptAt = now + RETRY.firstMs;
      else this.#attempt(now, peer);
    });
  }

  #attempt(now: Millis, peer: Peer): void {
    const attempt = peer.attempts++;
    // Two handshakes that cross both fail, so the two ends must not keep in step.
    const gapMs = Math.min(RETRY.firstMs * 2 ** attempt, RETRY.longestMs);
    peer.nextAttemptAt = now + gapMs * (1 + this.#actions.random() / 2);
    if (this.#actions.ask(peer.address, attempt)) return;
    const endpoint = peer.candidates[attempt % peer.candidates.length];
    if (peer.introduced && peer.key && endpoint) this.#call(peer, peer.key, endpoint);
  }

  /**
   * Which endpoint of a node that is starting answers first is chance. But a Server knows a Client's outside
   * address only in the family that it is called by, and two Clients behind NATs need each other's in the same.
   */
  #askBack(now: Millis, peer: Peer): void {
    if (peer.askBackAt === undefined || now < peer.askBackAt) return;
    const hasArrived = peer.moved !== undefined && sameEndpoint(peer.moved.to, peer.endpoint);
    peer.askBackAt = hasArrived ? undefined : now + ASK_BACK.gapMs;
    if (!hasArrived) this.#actions.askBack(peer.address);
  }

  /**
   * Changes the endpoint and keeps the session, since a new handshake would lose the packets in flight.
   * One of those can make WireGuard roam back, so the move is checked later, and repeated a few times.
   */
  #move(now: Millis, peer: Peer, key: string, endpoint: Endpoint): void {
    const count = (peer.moved?.count ?? 0) + 1;
    peer.endpoint = endpoint;
    peer.moved = { to: endpoint, count };
    peer.askBackAt = count < ASK_BACK.maxMoves ? now + ASK_BACK.gapMs : undefined;
    void this.#actions.change({ kind: "move", key, address: peer.address, endpoint });
  }

  #call(peer: Peer, key: string, endpoint: Endpoint): void {
    peer.endpoint = endpoint;
    peer.moved = undefined;
    peer.check = { received: 0 };
    peer.installed = false;
    void this.#install(peer, { kind: "call", key, address: peer.address, endpoint });
  }

  async #install(peer: Peer, change: SessionChange): Promise<boolean> {
    this.allowedIps.suspend(peer.address);
    if (!(await this.#actions.change(change)) || peer.key !== change.key) return false;
    this.#release(peer);
    return true;
  }

  /** The device now has the peer, so what was held for it can go. */
  #release(peer: Peer): void {
    peer.installed = true;
    this.allowedIps.resume(peer.address);
    for (const datagram of peer.held.splice(0)) datagram.send();
  }

  /** Nothing if the key is another node's: WireGuard would hand that one's session to this address. */
  #learn(now: Millis, address: Address, key: string): Peer | undefined {
    if ((this.#byKey.get(key)?.address ?? address) !== address) return undefined;
    const peer = this.#use(now, address);
    if (peer && peer.key !== key) {
      this.#dropKey(peer);
      peer.key = key;
      this.#byKey.set(key, peer);
    }
    return peer;
  }

  #dropKey(peer: Peer): void {
    if (!peer.key) return;
    this.#byKey.delete(peer.key);
    this.allowedIps.suspend(peer.address);
    void this.#actions.change({ kind: "remove", key: peer.key });
    peer.check = undefined;
    Object.assign(peer, { key: undefined, endpoint: undefined, installed: false, firstAnswered: false });
  }

  /** Nothing if there is no room for another. */
  #use(now: Millis, address: Address): Peer | undefined {
    let peer = this.#find(address);
    if (!peer && this.#byAddress.size < MAX_PEERS) {
      const unknown = { candidates: [], introduced: false, installed: false, held: [], up: false };
      peer = { address, ...unknown, attempts: 0, nextAttemptAt: now, usedAt: now };
      this.#byAddress.set(address.toString(16), peer);
    }
    if (peer) peer.usedAt = now;
    return peer;
  }

  #find(address: Address): Peer | undefined {
    return this.#byAddress.get(address.toString(16));
  }
}
