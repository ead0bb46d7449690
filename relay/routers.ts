import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import type { AeroPeer } from "../api/kinds.ts";
import type { InfraContext } from "../infra/context.ts";
import type { InfraConfig } from "../infra/program.ts";
import type { WatchCache } from "../kube/cache/watch-cache.ts";
import { routerIdOf } from "../link/bgp/peering.ts";
import { type RouterIdentity, RouterSession } from "../link/bgp/router-session.ts";
import { syncRouterTable } from "../link/runtime/infra/router-table.ts";
import { formatEndpoint, parseAddress, parsePrefix } from "../link/wire/ip/address.ts";
import { Controller } from "../process/controller.ts";
import { type Report, Reporter } from "./reporter.ts";

/** The interval renews the reports, notices that the Relay has become ready, and repairs the kernel's table. */
const TIMING = { intervalMs: 1_000, settleMs: 50 };

interface Running {
  readonly identity: RouterIdentity;
  readonly session: RouterSession;
  readonly reporter: Reporter;
}

/**
 * Routers keeps a Relay's sessions with ordinary BGP routers in step with the AeroPeers. It installs the routes that
 * they announce in a kernel table, and reports on each session in its AeroPeer's status.
 */
export class Routers {
  readonly #context: InfraContext;
  readonly #config: () => InfraConfig | undefined;
  readonly #peers: WatchCache<AeroPeer>;
  readonly #running = new Map<string, Running>();
  readonly #controller: Controller;
  #started = 0;
  /** The port whose table may hold routes. */
  #filled: number | undefined;

  /** `config` gives nothing while the Relay cannot carry traffic, and then nothing is announced. */
  constructor(context: InfraContext, peers: WatchCache<AeroPeer>, config: () => InfraConfig | undefined) {
    this.#context = context;
    this.#controller = new Controller(context, {
      name: "routers",
      ...TIMING,
      reconcile: () => this.#reconcile(),
    });
    this.#config = config;
    this.#peers = peers;
    this.#peers.onChange(() => this.#controller.wake());
  }

  async stop(): Promise<void> {
    await this.#controller.stop();
    await Promise.all(this.#running.values().map(({ session }) => session.stop()));
    this.#running.clear();
    this.#install(undefined);
  }

  #reconcile(): void {
    const config = this.#config();
    const wanted = new Map<string, AeroPeer>();
    for (const peer of config ? this.#peers.values() : []) {
      if (peer.spec.router && peer.status?.acceptedPrefixes) wanted.set(peer.metadata.name, peer);
    }
    for (const [name, { identity, session }] of this.#running) {
      const peer = wanted.get(name);
      if (peer && config && isDeepStrictEqual(identity, identityOf(peer, config))) continue;
      this.#running.delete(name);
      void session.stop();
    }
    for (const peer of wanted.values()) {
      const running = config && this.#run(peer, config);
      running?.reporter.report(peer, reportOn(peer, running));
    }
    // The link's first port selects the kernel table.
    this.#install(config?.settings.ports.server);
  }

  #run(peer: AeroPeer, config: InfraConfig): Running {
    const { name } = peer.metadata;
    const accept = (peer.status?.acceptedPrefixes ?? []).map(parsePrefix);
    const policy = { announce: config.settings.servicePrefixes, accept, routeLimit: peer.spec.routeLimit };
    const known = this.#running.get(name);
    known?.session.configure(policy);
    if (known) return known;

    const identity = identityOf(peer, config);
    const socket = join(this.#context.runDir, `gobgpd-router-${this.#started++}.sock`);
    const log = this.#context.log.child({ router: name });
    const { registry } = this.#context;
    const session = new RouterSession(
      { ...identity, socket, log, registry, onChange: () => this.#controller.wake() },
      policy,
    );
    this.#running.set(name, { identity, session, reporter: new Reporter(this.#context) });
    return this.#run(peer, config);
  }

  #install(port: number | undefined): void {
    const { log } = this.#context;
    const inUse = this.#running.size > 0 ? port : undefined;
    if (this.#filled !== undefined && this.#filled !== inUse) syncRouterTable(this.#filled, [], log);
    this.#filled = inUse;
    if (inUse === undefined) return;
    const byName = [...this.#running].sort(([a], [b]) => a.localeCompare(b));
    syncRouterTable(
      inUse,
      byName.map(([, { session }]) => session.state.routes),
      log,
    );
  }
}

function identityOf({ spec }: AeroPeer, { self }: InfraConfig): RouterIdentity {
  const { asn = 0, localASN = 0, port = 0 } = spec.router ?? {};
  const endpoints = (spec.endpoints ?? []).map((text) => ({ address: parseAddress(text), port }));
  return { asn, localAsn: localASN, routerId: routerIdOf(self.id), endpoints };
}

function reportOn({ spec }: AeroPeer, { identity, session }: Running): Report {
  const { established, routes, refused, failure } = session.state;
  const counts = { sessions: established.length, routes: routes.length, refusedRoutes: refused };
  if (failure === "over-limit") {
    const message = `The router announced more than the routeLimit of ${spec.routeLimit}, so its sessions were ended`;
    return { ...counts, reason: "RouteLimitExceeded", message };
  }
  if (failure)
    return { ...counts, reason: "NoDaemon", message: "The BGP daemon failed; the Relay's log says why" };
  const silent = identity.endpoints.filter(({ address }) => !established.includes(address));
  if (silent.length === 0) return { ...counts, reason: "Connected", message: "" };
  const expected = `AS ${identity.asn}, and expect this node as AS ${identity.localAsn}`;
  const message = `No BGP session with ${silent.map(formatEndpoint).join(" or ")}. It must be ${expected}`;
  return { ...counts, reason: "Unreachable", message };
}
