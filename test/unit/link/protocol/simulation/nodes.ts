/** Runs each role on the simulated underlay, as link/runtime does on sockets. */
import assert from "node:assert/strict";
import { Client } from "../../../../../link/protocol/client/client.ts";
import { ForwardingTable } from "../../../../../link/protocol/forwarding/forwarding-table.ts";
import { subscriptionKey } from "../../../../../link/protocol/multicast/underlay-groups.ts";
import { choosePath } from "../../../../../link/protocol/neighbor/neighbor.ts";
import { Relay } from "../../../../../link/protocol/relay/relay.ts";
import { Server } from "../../../../../link/protocol/server/server.ts";
import { Keyring } from "../../../../../link/trust/keyring.ts";
import { nodeId } from "../../../../../link/wire/aero/identity.ts";
import { prefixKey } from "../../../../../link/wire/ip/address.ts";
import { ONLY_LINK } from "../../../../../link/wire/nd/link-preference.ts";
import { frameOf, reassembler } from "./frames.ts";
import { Mirror } from "./mirror.ts";

const BGP_DELAY_MS = 10;
const REVIEW_INTERVAL_MS = 1_000;

class SimulatedNode {
  /** Unset while the node is dead. */
  role;
  mirror = new Mirror();
  /** Packets by drop reason, and by action. */
  drops = {};
  carried = {};
  /** The role's timers that have neither run nor been cancelled. */
  timers = new Set();
  clockOffsetMs = 0;
  /** If set, it makes the role's config of the node's, as an underlay does. */
  fit;
  /** Each change of a path's state that the role has reported. */
  pathEvents = [];
  /** While its process is stopped, the control messages that wait for it. */
  #backlog;
  #alarm;

  constructor(link, id, endpoint) {
    Object.assign(this, { link, id, endpoint, net: link.net });
    this.nodeId = nodeId(link.identity, this.kind, this.name ?? id);
    this.keyring = new Keyring(this.nodeId);
    this.setUnderlays([{ id: 0, addresses: [endpoint.address] }]);
  }

  /** Each is up, with middling preferences, unless it says otherwise. */
  setUnderlays(underlays) {
    const { port } = this.endpoint;
    this.underlays = underlays.map((it) => ({ up: true, preferences: ONLY_LINK.preferences, ...it }));
    this.endpoint = { address: underlays[0].addresses[0], port };
    for (const address of underlays.flatMap(({ addresses }) => addresses)) {
      this.net.listen({ address, port }, (datagram) => {
        const underlay = this.underlays.find(({ up, addresses }) => up && addresses.includes(address))?.id;
        const receive = () => this.run((role, now) => role.receive(now, { ...datagram, underlay }));
        if (underlay === undefined) return;
        if (this.#backlog && this.role?.context.dialect.classify(datagram.payload) !== "data")
          this.#backlog.push(receive);
        else receive();
      });
    }
    this.configure();
  }

  isAt({ address, port }) {
    const own = this.underlays.flatMap(({ addresses }) => addresses);
    if (own.some((each) => this.net.nats.get(each)?.address === address)) return true;
    return port === this.endpoint.port && own.includes(address);
  }

  /** The one that it would take now. */
  pathTo(peer) {
    const neighbor = this.table.neighbor(peer.nodeId);
    return neighbor && choosePath(neighbor);
  }

  start({ keepTable = false } = {}) {
    const { net } = this;
    if (!keepTable) this.mirror = new Mirror();
    this.table = ForwardingTable.over(net.now, this.mirror, this.mirror.contents());
    const environment = {
      randomBytes: (count) => net.randomBytes(count),
      wallClock: () => 1_700_000_000_000 + net.now + this.clockOffsetMs,
      underlayMtu: (_, peer) => net.mtuBetween(this.endpoint.address, peer),
    };
    const { port } = this.endpoint;
    this.role = this.createRole({
      id: this.id,
      port,
      config: this.#config(),
      environment,
      table: this.table,
    });
    this.#trackTimers(this.role.context.timers);
    this.run((role, now) => role.start(now));
    this.#keepReviewing(this.role);
  }

  kill() {
    this.role = undefined;
  }

  /** Stops its process, while its kernel goes on carrying data. Like Node.js, it then runs timers before it reads. */
  stall(durationMs) {
    if (this.#backlog) return;
    this.#backlog = [];
    this.#alarm?.cancel();
    this.net.after(durationMs, () => {
      const backlog = this.#backlog;
      this.#backlog = undefined;
      this.run((role, now) => role.wake(now));
      for (const receive of backlog) receive();
    });
  }

  restart(options) {
    this.kill();
    this.start(options);
  }

  configure() {
    this.run((role, now) => role.configure(now, this.#config()));
  }

  /** Gives the role one event, and carries out the effects. */
  run(event) {
    if (!this.role) return;
    for (const effect of event(this.role, this.net.now)) {
      if (effect.kind === "path") this.pathEvents.push(effect);
      if (effect.kind === "send" && !effect.raw)
        this.net.send(this.role.context.localEndpoint(effect), effect);
      else if (effect.kind === "drop") count(this.drops, effect.reason);
      else if (effect.kind === "carried") count(this.carried, effect.action);
      else this.apply?.(effect);
    }
    this.#alarm?.cancel();
    const at = this.role.nextWake();
    if (at !== undefined && !this.#backlog)
      this.#alarm = this.net.at(at, () => this.run((role, now) => role.wake(now)));
  }

  /** How much state it has, to compare with an earlier time. */
  footprint() {
    const { neighbors, routes, grants } = this.mirror.contents();
    const paths = neighbors.flatMap((neighbor) => neighbor.paths);
    return { paths: paths.length, routes: routes.length, grants: grants.length, timers: this.timers.size };
  }

  #config() {
    const { link, underlays, keyring, outside, peers, statics, encapsulation } = this;
    const config = { settings: link.settings, underlays, keyring, outside, peers, statics, encapsulation };
    return this.fit?.(config) ?? config;
  }

  #keepReviewing(own) {
    this.net.after(REVIEW_INTERVAL_MS, () => {
      if (this.role !== own) return;
      if (!this.#backlog) this.run((role, now) => role.review(now));
      this.#keepReviewing(own);
    });
  }

  #trackTimers(timers) {
    const live = new Set();
    const schedule = timers.at.bind(timers);
    this.timers = live;
    timers.at = (time, action) => {
      const timer = schedule(time, () => live.delete(timer) && action());
      live.add(timer);
      return { cancel: () => live.delete(timer) && timer.cancel() };
    };
  }
}

export class ClientRuntime extends SimulatedNode {
  /** By holder id: what the node's agent would have on disk, and what it has been told. */
  held = new Map();
  answers = new Map();
  lost = new Map();
  delivered = [];
  /** Multicast, each with the veth that it was for. */
  copies = [];
  /** What it has sent in the link's `encapsulation`. It is lost while `losesFrames` is set. */
  frames = [];
  #reassemble = reassembler();
  #asked = new Map();
  #subscriptions = new Map();

  get kind() {
    return "client";
  }

  get name() {
    return `node-${this.id}`;
  }

  /** The Server that its relayed packets go to. */
  get server() {
    return this.link.servers.find((server) => server.nodeId === this.table.defaultNeighbor?.id);
  }

  createRole(options) {
    return new Client({ ...options, name: this.name, held: [...this.held.values()] });
  }

  /** The holder is attached as soon as it is granted. */
  request(holder, { wants = [{ family: 4 }, { family: 6 }], timeoutMs = 30_000 } = {}) {
    this.answers.delete(holder.id);
    this.#asked.set(holder.id, holder);
    this.run((role, now) => role.request(now, holder, wants, timeoutMs));
  }

  release({ id }) {
    this.held.delete(id);
    this.run((role, now) => role.release(now, id));
  }

  send(packet) {
    this.run((role, now) => role.send(now, Buffer.from(packet)));
  }

  apply({ kind, packet, payload, ifindex, holderId, answer, message, subscription, on }) {
    if (kind === "subscribe" && on) this.#subscribe(subscription);
    if (kind === "subscribe" && !on) this.#subscriptions.get(subscriptionKey(subscription))();
    if (kind === "send") this.#sendOuter(payload);
    if (kind === "to-pod") this.copies.push({ ifindex, packet });
    if (kind === "deliver") this.delivered.push(packet);
    if (kind === "lost") this.lost.set(holderId, message);
    if (kind === "lost") this.held.delete(holderId);
    if (kind === "answer") this.answers.set(holderId, answer);
    if (answer?.kind !== "granted") return;
    const attachment = { kind: "pod", ifindex: Number.parseInt(holderId, 16), mac: Buffer.alloc(6) };
    this.held.set(holderId, {
      holder: this.#asked.get(holderId),
      delegations: answer.delegations,
      attachment,
    });
    this.run((role, now) => role.attach(now, holderId, attachment));
  }

  #sendOuter(packet) {
    assert.ok(packet.length <= this.net.mtu, `a packet of ${packet.length} bytes does not fit its interface`);
    const whole = this.#reassemble(packet);
    const frame = whole && frameOf(whole);
    if (!frame) return;
    this.frames.push(frame);
    const to = this.link.clients.find(({ endpoint }) => endpoint.address === frame.listener.local);
    if (!this.losesFrames)
      this.net.after(this.net.latencyMs, () => to?.run((role, now) => role.receive(now, frame)));
  }

  #subscribe(subscription) {
    const { group: address, port, underlay } = subscription;
    const leave = this.net.join({ address, port }, (datagram) =>
      this.run((role, now) => role.receiveShared(now, { ...datagram, underlay })),
    );
    this.#subscriptions.set(subscriptionKey(subscription), leave);
    this.net.after(0, () => this.run((role, now) => role.subscribed(now, subscription)));
  }
}

export class ServerRuntime extends SimulatedNode {
  announced = new Map();
  /** What it announces reaches no Relay before this time. */
  sessionsUpAt = 0;
  hasDatabase = true;

  get kind() {
    return "server";
  }

  createRole(options) {
    return new Server(options);
  }

  /** Its BGP sessions end with it. */
  kill() {
    super.kill();
    for (const { prefix } of this.announced.values()) this.apply({ kind: "withdraw", prefix });
  }

  apply({ kind, question, delegation, prefix = delegation?.prefix }) {
    const { database, relays } = this.link;
    const asker = this.role;
    if (kind === "ask") {
      this.net.after(database.delayMs, () => {
        const answer = this.hasDatabase
          ? database.answer(question)
          : { kind: "unavailable", message: "cut off" };
        if (this.role === asker) this.run((role, now) => role.answer(now, question, answer));
      });
    } else if (kind === "announce" || kind === "withdraw") {
      if (delegation) this.announced.set(prefixKey(prefix), delegation);
      else this.announced.delete(prefixKey(prefix));
      for (const relay of relays) relay.hear(this, prefix, delegation?.generation);
    }
  }
}

export class RelayRuntime extends SimulatedNode {
  get kind() {
    return "relay";
  }

  createRole(options) {
    return new Relay(options);
  }

  start(options) {
    super.start(options);
    for (const server of this.link.servers) {
      for (const { prefix, generation } of server.announced.values()) this.hear(server, prefix, generation);
    }
    this.net.after(BGP_DELAY_MS, () => this.role && Object.assign(this.role, { serving: true }));
  }

  hear(server, prefix, generation) {
    const arrival = Math.max(this.net.now, server.sessionsUpAt) + BGP_DELAY_MS;
    this.net.at(arrival, () => this.run((role, now) => role.route(now, server.id, prefix, generation)));
  }
}

function count(counts, name) {
  counts[name] = (counts[name] ?? 0) + 1;
}
