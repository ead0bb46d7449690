/** Stands in for a node's WireGuard devices and for bpf/wireguard.h. Like them, it outlives the role. */
import { viaKey } from "../../../../../link/core/datagram.ts";
import { routeOutbound } from "../../../../../link/protocol/forwarding/forwarding.ts";
import { pathsFor } from "../../../../../link/protocol/neighbor/neighbor.ts";
import { contains, prefixKey, sameEndpoint } from "../../../../../link/wire/ip/address.ts";
import { parseIp } from "../../../../../link/wire/ip/ip.ts";

const DEVICE_DELAY_MS = 5;

export class BareDevices {
  allowed = new Map();
  confirmed = new Map();
  /** Packets that it has sent bare, and that it has refused for their source. */
  sent = 0;
  refused = 0;
  /** Unset, the role and its programs are of a version that knows nothing of bare packets. */
  isKnown = true;
  #client;

  /** Call it before the Client starts. */
  constructor(client) {
    this.#client = client;
    client.devices = this;
    const [createRole, send] = [client.createRole.bind(client), client.send.bind(client)];
    client.createRole = (options) => createRole({ ...options, bare: this.isKnown ? this : undefined });
    client.send = (bytes) => this.#sendBare(bytes) || send(bytes);
  }

  contents() {
    return { allowed: [...this.allowed.values()], confirmed: [...this.confirmed.values()] };
  }

  carries() {
    return true;
  }

  allow(underlay, prefix, peer) {
    const key = `${underlay} ${prefixKey(prefix)}`;
    this.#client.net.after(DEVICE_DELAY_MS, () =>
      peer ? this.allowed.set(key, { underlay, peer, prefix }) : this.allowed.delete(key),
    );
  }

  isAllowed({ underlay, peer }, { address }) {
    const entries = [...this.allowed.values()];
    return entries.some(
      (it) => it.underlay === underlay && contains(it.prefix, address) && sameEndpoint(it.peer, peer),
    );
  }

  setConfirmed({ underlay, peer }, prefix, isConfirmed) {
    const key = `${viaKey({ underlay, peer })} ${prefixKey(prefix)}`;
    if (isConfirmed) this.confirmed.set(key, { underlay, peer, prefix });
    else this.confirmed.delete(key);
  }

  #sendBare(bytes) {
    const { table, net, link, underlays } = this.#client;
    const packet = parseIp(bytes);
    const verdict = routeOutbound(table, net.now, packet);
    const [path] = this.isKnown && verdict.kind === "direct" ? pathsFor(verdict.neighbor, packet) : [];
    const source = table.match(packet.source)?.route.prefix;
    if (!path || !this.isAllowed(path, { address: packet.destination })) return false;
    if (!this.confirmed.has(`${viaKey(path)} ${prefixKey(source)}`)) return false;
    this.sent++;
    const to = link.clients.find((client) => client.isAt(path.peer));
    const [address] = underlays.find(({ id }) => id === path.underlay).addresses;
    const underlay = to.underlays.find((it) => it.addresses.includes(path.peer.address)).id;
    const via = { underlay, peer: { address, port: this.#client.endpoint.port } };
    const isLost = [...net.filters].some((loses) => loses({ from: via.peer, to: path.peer, payload: bytes }));
    if (!isLost) net.after(net.latencyMs, () => to.devices.#receive(via, packet));
    return true;
  }

  #receive(via, { source, bytes }) {
    if (!this.isKnown || !this.isAllowed(via, { address: source })) this.refused++;
    else this.#client.run((role, now) => role.receiveBare(now, via, Buffer.from(bytes)));
  }
}
