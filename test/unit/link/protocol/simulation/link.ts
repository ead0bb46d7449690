/** A whole link in virtual time, each node on a node of its own, with pods to send traffic. */
import assert from "node:assert/strict";
import { familyOf, firstHost, parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { buildIp, IP_HEADER_BYTES } from "../../../../../link/wire/ip/ip.ts";
import { defaultOmniSettings } from "../../../../../link/wire/omni/settings.ts";
import { Database } from "./database.ts";
import { ClientRuntime, RelayRuntime, ServerRuntime } from "./nodes.ts";
import { Trust } from "./trust.ts";
import { Underlay } from "./underlay.ts";

const EXPERIMENTAL_PROTOCOL = 253;
const FLOW_GAP_MS = 10;

export class Link {
  /** What a link that does not say has for `omni`: nothing for an AERO link, and else its settings. */
  static omni;
  #serial = 0;

  /** Any option not named here is a link setting. `prepare` sees the nodes before they start. Returns with every path probed. */
  constructor({
    seed = 1,
    clients = 2,
    servers = 2,
    relays = 2,
    outer = 4,
    underlay = {},
    net = Object.assign(new Underlay(seed), underlay),
    site = 0,
    authentication = "none",
    prepare,
    omni = Link.omni,
    ...settings
  } = {}) {
    this.net = net;
    this.identity = `site-${site}`;
    const nodes = (Kind, count, firstId, port) =>
      Array.from({ length: count }, (_, index) => {
        const id = firstId + index;
        return new Kind(this, id, {
          address: parseAddress(outer === 4 ? `192.0.${2 + site}.${id}` : `2001:db8:${site}::${id}`),
          port,
        });
      });
    this.clients = nodes(ClientRuntime, clients, 1, 8061);
    this.servers = nodes(ServerRuntime, servers, 101, 8060);
    this.relays = nodes(RelayRuntime, relays, 201, 8062);
    this.nodes = [...this.relays, ...this.servers, ...this.clients];
    this.trust = new Trust(this, authentication);
    prepare?.(this);
    this.settings = {
      ...(omni && { omni: { ...defaultOmniSettings(this.identity), ...omni } }),
      identity: this.identity,
      mtu: 1500,
      routeOptimization: "direct",
      probeIntervalMs: 500,
      serversPerClient: 2,
      servicePrefixes: [`10.${244 + site}.0.0/16`, `fd0${site}:aa::/40`].map(parsePrefix),
      servers: this.servers.map(asMember),
      relays: this.relays.map(asMember),
      ...settings,
    };
    this.database = new Database(this.settings.servicePrefixes, (holderId, prefix) => {
      for (const server of this.servers) server.run((role, now) => role.revoke(now, holderId, prefix));
    });
    for (const node of this.nodes) node.start();
    this.net.run(2 * this.settings.probeIntervalMs + 100);
  }

  configure(change, nodes = this.nodes) {
    this.settings = { ...this.settings, ...change };
    for (const node of nodes) node.configure();
  }

  newHolder() {
    const serial = ++this.#serial;
    const pod = { namespace: "shop", name: `web-${serial}`, uid: `uid-${serial}` };
    return { id: serial.toString(16).padStart(32, "0"), pod };
  }

  /** Waits for the answer. */
  request(client, holder, options) {
    client.request(holder, options);
    this.net.run(60_000, () => client.answers.has(holder.id));
    return client.answers.get(holder.id);
  }

  /** A pod whose prefixes have reached every Server and Relay. */
  addPod(client, options) {
    const holder = this.newHolder();
    assert.equal(this.request(client, holder, options).kind, "granted");
    this.net.run(100);
    return podOf(client, holder);
  }

  /** One pod on each node. */
  addPods() {
    return this.clients.map((client) => this.addPod(client));
  }

  /** A packet like no other. */
  packet(source, destination, size = 100, dscp = 0) {
    const family = familyOf(source);
    const payload = Buffer.alloc(size - IP_HEADER_BYTES[family], `${++this.#serial};`);
    const header = { family, source, destination, protocol: EXPERIMENTAL_PROTOCOL };
    return buildIp({ ...header, hopLimit: 64, trafficClass: dscp << 2 }, payload);
  }

  /**
   * Sends packets at a steady pace, and does `meanwhile` after the first. Gives how many never
   * arrived intact, and how many the sender sent each way.
   */
  flow(from, to, { family = 6, count = 10, gapMs = FLOW_GAP_MS, size, dscp, meanwhile } = {}) {
    from.client.carried = {};
    to.client.delivered = [];
    const packets = Array.from({ length: count }, () => this.packet(from[family], to[family], size, dscp));
    for (const packet of packets) {
      from.client.send(packet);
      this.net.run(gapMs);
      if (packet === packets[0]) meanwhile?.();
    }
    this.net.run(20 * this.net.latencyMs);
    const arrived = new Set(to.client.delivered.map((packet) => packet.toString("latin1")));
    const { direct = 0, relayed = 0 } = from.client.carried;
    return {
      lost: packets.filter((packet) => !arrived.has(packet.toString("latin1"))).length,
      direct,
      relayed,
    };
  }

  /** For how many milliseconds of the five seconds after `fault` a running flow lost its packets. */
  outage(from, to, fault) {
    this.flow(from, to, { count: 16, gapMs: 100 });
    return this.flow(from, to, { count: 5_000 / FLOW_GAP_MS, meanwhile: fault }).lost * FLOW_GAP_MS;
  }

  /** The Servers that route a pod's prefixes to its node. */
  serversOf(pod) {
    const binds = ({ role, table }, { prefix }) => {
      const route = role && table.route(prefix);
      return route?.forward && route.neighbor === pod.client.nodeId;
    };
    return this.servers.filter((server) => pod.delegations.every((delegation) => binds(server, delegation)));
  }

  /** Two pods whose nodes share no Server. It needs `serversPerClient: 1` and a few nodes. */
  distantPods() {
    const [near] = this.clients;
    const far = this.clients.find(({ server }) => server !== near.server);
    return [this.addPod(near), this.addPod(far)];
  }

  footprints() {
    return this.nodes.map((node) => node.footprint());
  }
}

/** `pod[4]` and `pod[6]` are its addresses. */
export function podOf(client, holder) {
  const { delegations } = client.held.get(holder.id);
  const addresses = delegations.map(({ prefix }) => [familyOf(prefix.address), firstHost(prefix)]);
  return { client, holder, delegations, ...Object.fromEntries(addresses) };
}

export function asMember({ id, endpoint, underlays, publicEndpoints, listsUnderlays }) {
  const infraNode = { id, addresses: underlays[0].addresses, port: endpoint.port, publicEndpoints };
  return listsUnderlays ? { ...infraNode, underlays } : infraNode;
}
