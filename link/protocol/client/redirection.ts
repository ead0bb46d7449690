/**
 * `ClientRedirection` finds direct paths between Clients (draft-templin-aerolink-55 §3.17.4, §3.17.6 and
 * §3.17.8). When a packet has to go through a Server, the sender also sends a Predirect toward its
 * destination. The Client there starts to accept direct packets from the source prefix, and answers with a
 * Redirect that says where it is. The sender then probes that path, and uses it once it answers.
 */

import { NONCE_BYTES } from "../../core/constants.ts";
import { RateLimit } from "../../core/rate-limit.ts";
import type { Millis, Timer } from "../../core/timers.ts";
import { aeroAddress, embeddedAddress } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, contains, type Prefix, prefixKey, samePrefix } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import type { Redirection } from "../../wire/nd/nd.ts";
import type { NeighborCache } from "../neighbor/neighbor-cache.ts";
import { redirectFor, redirection, remotePrefixOf } from "../neighbor/redirection.ts";
import type { RoleContext } from "../role-context.ts";
import type { ClientRoutes } from "./routes.ts";

// Ours, but for the gap, which is just under RETRANS_TIMER so that the kernel's report each second is not lost.
const PREDIRECT_GAP_MS = 900;
const PREDIRECT_LIFETIME_MS = 3_000;
const PREDIRECTS_PER_SECOND = 2_000;
/** Headers only: enough to tell the flow, and no payload is copied around the link. */
const QUOTE_BYTES = 48;
/** Ours: how often a neighbor that does not answer is asked for again. */
const RETRY_MS = { first: 1_000, longest: 16_000 } as const;
const SETTLING_MS = 2_000;

interface Asked {
  readonly source: Prefix;
  readonly destination: Address;
  readonly isRefresh: boolean;
  readonly at: Millis;
}

export class ClientRedirection {
  readonly #context: RoleContext;
  readonly #neighbors: NeighborCache;
  readonly #routes: ClientRoutes;
  readonly #rate = new RateLimit(PREDIRECTS_PER_SECOND);
  // Both are bounded by the rate and their lifetimes.
  readonly #recent = new Set<string>();
  readonly #byNonce = new Map<string, Asked>();
  readonly #retries = new Map<NodeId, Timer>();
  #soon: Timer | undefined;

  constructor(context: RoleContext, neighbors: NeighborCache, routes: ClientRoutes) {
    this.#routes = routes;
    this.#context = context;
    this.#neighbors = neighbors;
  }

  /** Looks for a direct path for a packet that has just gone to the Server. */
  resolve(packet: IpPacket): void {
    const source = this.#context.table.match(packet.source)?.route;
    if (source?.kind !== "local") return;
    this.#predirect(source.prefix, packet.source, packet.destination, packet.bytes.subarray(0, QUOTE_BYTES));
  }

  /**
   * Exchanges a Predirect and a Redirect again with neighbors that we send to: each side hears where the other
   * is now, and both NATs are opened anew. Returns whether there was any to ask.
   */
  refresh(only?: NodeId): boolean {
    const { table, now } = this.#context;
    const grants = table.grants().filter(({ neighbor }) => only === undefined || neighbor === only);
    const sources = new Map(grants.map(({ neighbor, source }) => [neighbor, source]));
    // The pod behind a route that has not been used lately may have gone, and then nobody would answer.
    const latest = new Map<NodeId, { source: Prefix; destination: Address; usedAt: Millis }>();
    for (const route of sources.size > 0 ? table.routes() : []) {
      const source = route.kind === "neighbor" && route.forward && sources.get(route.neighbor);
      if (!source) continue;
      const usedAt = table.routeUse(route.prefix, now)?.forwardedAt ?? 0;
      if (usedAt > (latest.get(route.neighbor)?.usedAt ?? -Infinity))
        latest.set(route.neighbor, { source, destination: route.prefix.address, usedAt });
    }
    for (const { source, destination } of latest.values())
      this.#predirect(source, source.address, destination);
    return latest.size > 0;
  }

  /**
   * Refreshes after our address has changed. It waits first, since a Server vouches only for endpoints that it
   * has seen.
   */
  refreshSoon(): void {
    this.#soon?.cancel();
    this.#soon = this.#context.after(SETTLING_MS, () => this.refresh());
  }

  isPursued(id: NodeId): boolean {
    return this.#retries.has(id);
  }

  /**
   * Refreshes a neighbor that does not answer, or has a link that we cannot find, less and less often, for as
   * long as we would send to it.
   */
  pursue(id: NodeId, delayMs: number = RETRY_MS.first): void {
    this.#retries.get(id)?.cancel();
    this.#retries.delete(id);
    const { monitor } = this.#context;
    const isWanted = monitor.isSilent(id) || monitor.paths(id)?.hasUnplacedLink;
    if (!isWanted || !this.refresh(id)) return;
    const again = (): void => this.pursue(id, Math.min(2 * delayMs, RETRY_MS.longest));
    this.#retries.set(id, this.#context.after(delayMs, again));
  }

  #predirect(source: Prefix, subject: Address, asked: Address, redirected?: Buffer): void {
    const context = this.#context;
    if (context.settings.routeOptimization === "none") return;
    const destination = aeroAddress(asked);
    const key = `${prefixKey(source)} ${destination.toString(16)} ${redirected ? "packet" : "refresh"}`;
    if (this.#recent.has(key) || !this.#rate.take(context.now)) return;

    const nonce = context.environment.randomBytes(NONCE_BYTES);
    this.#recent.add(key);
    this.#byNonce.set(nonce.toString("hex"), {
      source,
      destination: asked,
      isRefresh: !redirected,
      at: context.now,
    });
    context.after(PREDIRECT_GAP_MS, () => this.#recent.delete(key));
    context.after(PREDIRECT_LIFETIME_MS, () => this.#byNonce.delete(nonce.toString("hex")));
    const options = { nonce, redirected, routes: redirected && this.#routes.list(source) };
    this.#sendToServer(
      redirection(context, { kind: "predirect", prefix: source, subject, destination, options }),
    );
  }

  /** The message has come from one of our Servers. */
  receive(message: Redirection): void {
    const context = this.#context;
    const own = context.table.match(embeddedAddress(message.destination))?.route;
    const remote = remotePrefixOf(context, message);
    if (own?.kind !== "local") return void context.drop("no_route");
    // A change of setting reaches the nodes one by one, and an entry of the old kind would outlive it.
    const offered = remote && context.table.neighbor(remote.nodeId)?.trusted ? "server" : "direct";
    if (!remote || offered !== context.settings.routeOptimization) return void context.drop("unexpected");

    if (message.kind === "predirect") {
      if (!this.#neighbors.learn(remote, "accept")) return;
      const routes = this.#routes.accept(remote, message.options, own.prefix);
      this.#sendToServer(redirectFor(context, message, own.prefix, { routes }));
      this.#context.monitor.punch(remote.nodeId, message.target);
      return;
    }
    const nonce = message.options.nonce?.toString("hex") ?? "";
    const asked = this.#byNonce.get(nonce);
    if (!asked || !samePrefix(asked.source, own.prefix) || !contains(remote.prefix, asked.destination)) {
      return void context.drop("unexpected");
    }
    this.#byNonce.delete(nonce);
    // A refresh is no sign of use, and must not keep an idle entry alive.
    if (!this.#neighbors.learn(remote, asked.isRefresh ? undefined : "forward")) return;
    const { nodeId } = remote;
    if (!asked.isRefresh) this.#neighbors.grant({ source: asked.source, neighbor: nodeId });
    const wasSilent = this.#context.monitor.isSilent(nodeId);
    this.#context.monitor.paths(nodeId)?.noteRunning(asked.at);
    this.#context.monitor.watch(nodeId, message.target);
    if (wasSilent) this.#context.monitor.announce(nodeId);
    this.#routes.follow(remote, message.options, asked.source);
  }

  #sendToServer(message: Redirection): void {
    const server = this.#context.table.defaultNeighbor;
    if (server) this.#context.control.send(server.id, message);
    else this.#context.drop("no_route");
  }
}
