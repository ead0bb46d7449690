/** A Client's side of Predirect and Redirect: draft-templin-aerolink-55 §3.17.4, §3.17.6 and §3.17.8. */
import { type Address, contains, type Prefix, prefixKey, samePrefix } from "../wire/address.ts";
import { aeroAddress, embeddedAddress } from "../wire/aero-address.ts";
import type { IpPacket } from "../wire/ip.ts";
import { buildNd, type Redirection } from "../wire/nd.ts";
import { NONCE_BYTES } from "./constants.ts";
import type { Context } from "./context.ts";
import type { NeighborCache } from "./neighbor-cache.ts";
import type { PathMonitor } from "./path-monitor.ts";
import { RateLimit } from "./rate-limit.ts";
import { redirectFor, redirection, sightingOf, UNFILLED } from "./redirection.ts";
import type { Tunnel } from "./tunnel.ts";

// Ours, but for the gap, which is just under RETRANS_TIMER so that the kernel's report each second is not lost.
const PREDIRECT_GAP_MS = 900;
const PREDIRECT_LIFETIME_MS = 3_000;
const PREDIRECTS_PER_SECOND = 2_000;
/** Headers only: enough to tell the flow, and no payload is copied around the link. */
const QUOTE_BYTES = 48;

interface Asked {
  readonly source: Prefix;
  readonly destination: Address;
}

export class ClientRedirection {
  readonly #context: Context;
  readonly #tunnel: Tunnel;
  readonly #neighbors: NeighborCache;
  readonly #monitor: PathMonitor;
  readonly #rate = new RateLimit(PREDIRECTS_PER_SECOND);
  // Both are bounded by the rate and their lifetimes.
  readonly #recent = new Set<string>();
  readonly #byNonce = new Map<string, Asked>();

  constructor(context: Context, tunnel: Tunnel, neighbors: NeighborCache, monitor: PathMonitor) {
    this.#context = context;
    this.#tunnel = tunnel;
    this.#neighbors = neighbors;
    this.#monitor = monitor;
  }

  /** Looks for a direct path for a packet that has just gone to the Server. */
  resolve(packet: IpPacket): void {
    const context = this.#context;
    const source = context.table.match(packet.source)?.route;
    if (source?.kind !== "local" || context.settings.routeOptimization === "none") return;
    const destination = aeroAddress(packet.destination);
    const key = `${prefixKey(source.prefix)} ${destination.toString(16)}`;
    if (this.#recent.has(key) || !this.#rate.take(context.now)) return;

    const nonce = context.environment.randomBytes(NONCE_BYTES);
    this.#recent.add(key);
    this.#byNonce.set(nonce.toString("hex"), { source: source.prefix, destination: packet.destination });
    context.after(PREDIRECT_GAP_MS, () => this.#recent.delete(key));
    context.after(PREDIRECT_LIFETIME_MS, () => this.#byNonce.delete(nonce.toString("hex")));
    const options = { nonce, redirected: packet.bytes.subarray(0, QUOTE_BYTES) };
    const statement = {
      prefix: source.prefix,
      subject: packet.source,
      endpoint: UNFILLED,
      destination,
      options,
    };
    this.#sendToServer(redirection(context, { kind: "predirect", ...statement }));
  }

  /** The message has come from one of our Servers. */
  receive(message: Redirection): void {
    const context = this.#context;
    const own = context.table.match(embeddedAddress(message.destination))?.route;
    const sighting = sightingOf(context, message);
    if (own?.kind !== "local") return void context.drop("no_route");
    // A change of setting reaches the stations one by one, and an entry of the old kind would outlive it.
    const offered = sighting && context.table.path(sighting.peer)?.trusted ? "server" : "direct";
    if (!sighting || offered !== context.settings.routeOptimization) return void context.drop("unexpected");

    if (message.kind === "predirect") {
      if (!this.#neighbors.learn(sighting, "accept")) return;
      this.#sendToServer(redirectFor(context, message, { prefix: own.prefix, endpoint: UNFILLED }));
      return;
    }
    const nonce = message.options.nonce?.toString("hex") ?? "";
    const asked = this.#byNonce.get(nonce);
    if (!asked || !samePrefix(asked.source, own.prefix) || !contains(sighting.prefix, asked.destination)) {
      return void context.drop("unexpected");
    }
    this.#byNonce.delete(nonce);
    if (!this.#neighbors.learn(sighting, "forward")) return;
    this.#neighbors.grant({ source: asked.source, peer: sighting.peer });
    this.#monitor.watch(sighting.peer, message.target);
  }

  #sendToServer(message: Redirection): void {
    const server = this.#context.table.defaultPath;
    if (server) this.#tunnel.send(server.peer, buildNd(message));
    else this.#context.drop("no_route");
  }
}
