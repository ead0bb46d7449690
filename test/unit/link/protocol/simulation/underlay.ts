/** A seeded IP network in virtual time, which carries UDP datagrams between endpoints. */
import { Timers } from "../../../../../link/core/timers.ts";
import { parseControl } from "../../../../../link/wire/aero/control.ts";
import { isControl, removeSignature } from "../../../../../link/wire/aero/signature.ts";
import { endpointKey, familyOf } from "../../../../../link/wire/ip/address.ts";
import { parseIp } from "../../../../../link/wire/ip/ip.ts";
import { omniDialect } from "../../../../../link/wire/omni/dialect.ts";
import { parseAtomic } from "../../../../../link/wire/omni/oal/oal-packet.ts";
import { defaultOmniSettings } from "../../../../../link/wire/omni/settings.ts";

const OMNI = omniDialect(defaultOmniSettings(""));
const LOOPBACK_MTU = 65_536;

export class Underlay {
  now = 1_000_000;
  latencyMs = 1;
  /** A further random delay of up to this much, which reorders datagrams. */
  jitterMs = 0;
  loss = 0;
  duplication = 0;
  /** Of every interface. A larger datagram is a bug in its sender. */
  mtu = 1500;
  /** Each is given every datagram, and loses it by returning true. */
  filters = new Set();
  /** By the address of the node behind each. */
  nats = new Map();
  #events = new Timers();
  #listeners = new Map();
  #state;

  constructor(seed) {
    this.#state = seed;
  }

  /** In [0, 1): a Weyl sequence through an integer mixer. */
  random() {
    this.#state = (this.#state + 0x9e3779b9) | 0;
    let value = Math.imul(this.#state ^ (this.#state >>> 16), 0x85ebca6b);
    value = Math.imul(value ^ (value >>> 13), 0xc2b2ae35);
    return ((value ^ (value >>> 16)) >>> 0) / 2 ** 32;
  }

  randomBytes(count) {
    return Buffer.from(Array.from({ length: count }, () => this.random() * 256));
  }

  at(time, action) {
    return this.#events.at(Math.max(time, this.now), action);
  }

  after(delayMs, action) {
    return this.at(this.now + delayMs, action);
  }

  /** Lets this much time pass, or less once `done` is true. */
  run(durationMs, done = () => false) {
    const end = this.now + durationMs;
    while (!done()) {
      const next = this.#events.next() ?? Number.POSITIVE_INFINITY;
      this.now = Math.min(next, end);
      if (next > end) return;
      this.#events.run(next);
    }
  }

  listen(endpoint, receive) {
    this.#listeners.set(endpointKey(endpoint), receive);
  }

  /** Like `listen`, beside the group's other listeners. Returns a function that leaves the group. */
  join(group, receive) {
    const others = this.#listeners.get(endpointKey(group));
    let isJoined = true;
    this.listen(group, (datagram) => {
      others?.({ ...datagram, payload: Buffer.from(datagram.payload) });
      if (isJoined) receive(datagram);
    });
    return () => (isJoined = false);
  }

  mtuBetween(source, destination) {
    return source === destination ? LOOPBACK_MTU : this.mtu;
  }

  send(source, { peer: to, payload, hopLimit = 255, trafficClass = 0 }) {
    const from = this.nats.get(source.address)?.outward(source, to) ?? source;
    const size = payload.length + (familyOf(to.address) === 4 ? 28 : 48);
    if (size > this.mtuBetween(source.address, to.address))
      throw new Error(`a packet of ${size} bytes does not fit its interface`);
    const datagram = { from, to, payload, size, hopLimit, trafficClass };
    if ([...this.filters].some((filter) => filter(datagram)) || this.random() < this.loss) return;
    this.deliver(datagram);
    if (this.random() < this.duplication) this.deliver(datagram);
  }

  /** Past the filters, and without loss. */
  deliver({ from, to, payload, hopLimit = 255, trafficClass = 0 }) {
    this.after(this.latencyMs + this.random() * this.jitterMs, () => {
      if (this.nats.has(to.address)) return;
      const nat = this.nats.values().find(({ address }) => address === to.address);
      const inside = nat ? nat.inward(from, to) : to;
      const receive = inside && this.#listeners.get(endpointKey(inside));
      receive?.({ peer: from, payload: Buffer.from(payload), hopLimit, trafficClass });
    });
  }

  /** Returns the function that takes the filter away again. */
  intercept(loses) {
    this.filters.add(loses);
    return () => this.filters.delete(loses);
  }

  /** Silently loses what one node sends to another in packets over `mtu`. */
  blackHole(sender, receiver, mtu) {
    return this.intercept(({ from, to, size }) => size > mtu && sender.isAt(from) && receiver.isAt(to));
  }

  block(a, b) {
    return this.intercept(({ from, to }) => (a.isAt(from) && b.isAt(to)) || (b.isAt(from) && a.isAt(to)));
  }

  /** A list that grows with each matching datagram. With `lose`, they are held back. */
  capture(matches, { lose = false } = {}) {
    const datagrams = [];
    const stop = this.intercept((datagram) => matches(datagram) && datagrams.push(datagram) && lose);
    return { datagrams, stop };
  }
}

/** The control message in a datagram, if it holds one, without its signature block. */
export function messageIn({ payload }) {
  const carried = parseAtomic(payload);
  if (carried.kind === "ip") return OMNI.parse(carried);
  const packet = parseIp(payload);
  if (packet.kind !== "ip") return undefined;
  return parseControl((isControl(packet) && removeSignature(packet).packet) || packet);
}
