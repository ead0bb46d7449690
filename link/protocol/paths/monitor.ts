/**
 * The path monitor keeps the paths of every neighbor in the table. It learns where each neighbor is, and sends and
 * answers the probes of draft-templin-aerolink-55 §3.18. Each probe and answer lists its sender's live links, so
 * that a neighbor stops using a lost link at once.
 */

import type { Via } from "../../core/datagram.ts";
import type { Timer } from "../../core/timers.ts";
import type { Negotiation } from "../../encap/encapsulation.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, type Endpoint, sameEndpoint } from "../../wire/ip/address.ts";
import type { LinkRegistration } from "../../wire/nd/link-preference.ts";
import type { Advertisement, Solicitation } from "../../wire/nd/nd.ts";
import type { LinkLayerAddress, NdOptions } from "../../wire/nd/nd-options.ts";
import type { Adaptation } from "../../wire/omni/adaptation.ts";
import type { ControlChannel } from "../auth/channel.ts";
import type { Context } from "../context.ts";
import type { PathState } from "../effects.ts";
import { isInfraNeighbor, type Neighbor } from "../neighbor/neighbor.ts";
import type { Origin } from "../neighbor/origin.ts";
import type { FixedEndpoint } from "./contacts.ts";
import type { NdProbe, Prompt } from "./nd-probe.ts";
import type { ProbePolicy } from "./neighbor-paths.ts";
import { NeighborPaths } from "./neighbor-paths.ts";

/** What a Predirect or Redirect says of where its sender is. */
export interface NeighborLocation {
  readonly nodeId: NodeId;
  readonly links: readonly LinkLayerAddress[];
  /** The peer cluster that it came from, or 0. */
  readonly clusterId: number;
}

/** Ours. The first leaves time for the neighbor's own probe, which makes the rest needless where there is no NAT. */
const PUNCH_GAPS_MS = [30, 220, 750];

/** Ours. If the first probe from a new address is lost, traffic would otherwise stop until the next round. */
const ANNOUNCE_AGAIN_MS = [30, 150];

export class PathMonitor {
  /** Called after `moved`. */
  onMoved: (() => void) | undefined;
  /** Called when a neighbor lists a link whose endpoint only a Server can tell us. */
  onUnplacedLink: ((id: NodeId) => void) | undefined;
  /** Called when a neighbor has answered a probe. */
  onAnswer: ((id: NodeId) => void) | undefined;
  readonly #context: Context;
  readonly #control: ControlChannel;
  readonly #policy: ProbePolicy;
  readonly #negotiation: Negotiation | undefined;
  readonly #neighbors = new Map<NodeId, NeighborPaths>();
  readonly #punches = new Map<NeighborPaths, Timer>();
  #announcements: readonly Timer[] = [];

  constructor(context: Context, control: ControlChannel, policy: ProbePolicy) {
    this.#context = context;
    this.#control = control;
    this.#policy = policy;
    this.#negotiation = context.encapsulation.negotiation;
    for (const { id } of context.table.neighbors()) this.#onNeighbor(id, true);
    context.table.onNeighbor = (id, exists) => {
      this.#onNeighbor(id, exists);
      context.emit({ kind: "neighbor", id, state: exists ? "added" : "deleted" });
    };
  }

  /** Nothing unless the table has that neighbor. */
  paths(id: NodeId): NeighborPaths | undefined {
    return this.#neighbors.get(id);
  }

  state(id: NodeId): PathState | undefined {
    return this.paths(id)?.state;
  }

  /** Whether it has stopped answering on every path, be it down or only lapsed. */
  isSilent(id: NodeId): boolean {
    const neighbor = this.paths(id);
    return neighbor !== undefined && (neighbor.state === "down" || neighbor.isLapsed);
  }

  /** Probes from now until the policy says to stop. */
  watch(id: NodeId, target: Address): void {
    const neighbor = this.paths(id);
    if (!neighbor) return;
    neighbor.target = target;
    neighbor.update();
  }

  /** Gives a neighbor the endpoints that the settings have for it, whoever was thought to be there. */
  fix(id: NodeId, endpoints: readonly FixedEndpoint[]): void {
    for (const peer of endpoints) this.#holderOf(peer, id)?.remove((each) => sameEndpoint(each.peer, peer));
    this.paths(id)?.fix(endpoints);
  }

  /** Adds the endpoints that a Server gives for its Client. Those from another cluster never take one from a neighbor. */
  locate({ nodeId, links, clusterId }: NeighborLocation): void {
    const neighbor = this.paths(nodeId);
    if (!neighbor) return;
    neighbor.clusterId = clusterId;
    neighbor.setLinks(links);
    for (const { linkId, endpoint: peer } of links.toReversed()) {
      const isFree = clusterId === 0 ? this.#vacate(peer, nodeId) : !this.#holderOf(peer, nodeId);
      if (peer.port !== 0 && isFree) neighbor.add({ peer, linkId });
    }
    neighbor.update();
  }

  /** Adds a link from a Client's ALREQ option, in a message that the lease database has confirmed. */
  register(id: NodeId, { underlay, peer }: Via, link: LinkRegistration): void {
    const neighbor = this.paths(id);
    if (!neighbor || !this.#vacate(peer, id)) return;
    neighbor.addLink(link);
    neighbor.add({ underlay, peer, linkId: link.linkId });
    neighbor.update();
  }

  /** Opens our NAT to a neighbor that is about to probe us, by sending it something first. */
  punch(id: NodeId, target: Address): void {
    const context = this.#context;
    const neighbor = this.paths(id);
    if (!neighbor || this.#punches.has(neighbor)) return;
    neighbor.target ??= target;
    const since = context.now - context.settings.probeIntervalMs;
    const next = ([gapMs, ...rest]: readonly number[]): void => {
      this.#punches.delete(neighbor);
      const silent = (): typeof neighbor.probes =>
        neighbor.probes.some(({ heardAt }) => heardAt !== undefined && heardAt >= since) &&
        !neighbor.hasChoice
          ? []
          : neighbor.probes.filter(({ heardAt }) => heardAt === undefined || heardAt < since);
      if (gapMs === undefined || silent().length === 0) return;
      const timer = context.after(gapMs, () => {
        for (const probe of silent()) probe.probeNow();
        next(rest);
      });
      this.#punches.set(neighbor, timer);
    };
    for (const probe of neighbor.probes) if (probe.heardAt === undefined) this.#negotiation?.open(probe);
    next(PUNCH_GAPS_MS);
  }

  /** Our underlays or their routes may have changed. */
  reconfigure(): void {
    const { environment } = this.#context;
    for (const neighbor of [...this.#neighbors.values()]) {
      neighbor.update();
      for (const probe of neighbor.probes) {
        if (probe.state === "up" && environment.underlayMtu(probe.underlay, probe.peer.address) === 0)
          probe.prober.fail();
      }
    }
  }

  /** Our underlays have changed, or a NAT's mapping for one has. */
  moved(): void {
    this.announce();
    for (const timer of this.#announcements) timer.cancel();
    this.#announcements = ANNOUNCE_AGAIN_MS.map((ms) => this.#context.after(ms, () => this.announce()));
    this.onMoved?.();
  }

  /** Tells neighbors at once where we are and which links we have: one of them, or all. */
  announce(id?: NodeId, prompt?: Prompt): void {
    for (const neighbor of id === undefined ? this.#neighbors.values() : [this.paths(id)]) {
      if (neighbor?.target === undefined) continue;
      const probed = neighbor.probes.filter(({ prober }) => prober.isRunning);
      const heard = neighbor.probes.filter(({ heardAt }) => heardAt !== undefined);
      for (const probe of probed.length > 0 ? probed : heard) probe.probeNow(prompt);
    }
  }

  /** The answer goes straight back, so that a direct path stays proven with no Server. */
  answerProbe(origin: Origin, probe: Solicitation, extra: NdOptions = {}): void {
    const { source: destination, target, options: asked } = probe;
    const neighbor = this.#hear(origin, asked.links);
    const path = neighbor?.find(origin);
    const from = origin.neighbor?.id === origin.sender ? origin.sender : undefined;
    const options = {
      nonce: asked.nonce,
      links: this.#context.ownLinks(origin),
      observed: { endpoint: origin.peer, known: path !== undefined },
      adaptation: asked.adaptation && this.#negotiation?.answer(from, asked.adaptation, origin),
      ...extra,
    };
    this.#control.reply(origin, {
      kind: "advertisement",
      solicited: true,
      source: target,
      destination,
      target,
      options,
    });
    for (const each of neighbor?.probes ?? []) each.liveness.noteProbed();
    path?.hearProbe();
  }

  /** The path whose probe it answers, if it answers one. */
  probeAnsweredBy(
    { neighbor: from, sender }: Origin,
    { solicited, options }: Advertisement,
  ): NdProbe | undefined {
    // Another site may use the same private address, and then the wrong node answers.
    if (!solicited || !from || (from.id !== sender && !isInfraNeighbor(from))) return undefined;
    const nonce = options.nonce?.toString("hex") ?? "";
    return this.paths(from.id)?.probes.find(({ prober }) => prober.expects(nonce));
  }

  /** Takes an answer to a probe, and returns its path. Nothing if it answers none. */
  answer(origin: Origin, message: Advertisement): Via | undefined {
    const [from, { options }] = [origin.neighbor, message];
    const path = this.probeAnsweredBy(origin, message);
    if (!from || !path) return undefined;
    // First, so that the kernel can carry what the answer lets it send.
    if (options.adaptation) this.#negotiation?.conclude(from, options.adaptation);
    this.#takeSelectors(from.id, options.adaptation);
    const askedAt = path.prober.answer(options.nonce?.toString("hex") ?? "");
    if (askedAt !== undefined) this.paths(from.id)?.noteRunning(askedAt);
    this.#hear(origin, options.links);
    const [before, observed] = [path.observed, options.observed?.endpoint];
    path.observed = observed;
    if (before && observed && from.trusted && !sameEndpoint(before, observed)) this.moved();
    this.onAnswer?.(from.id);
    return path;
  }

  hearNews(from: Neighbor, news: Adaptation, origin: Origin): void {
    this.#negotiation?.hear(from.id, news, origin);
    this.#takeSelectors(from.id, news);
  }

  /** An ICMP error came back from the underlay (§3.14). `mtu` is 0 unless it was Packet Too Big. */
  suspect(peer: Endpoint, mtu: number): void {
    const id = this.#context.table.neighborAt(peer)?.id;
    const probes = id === undefined ? [] : (this.paths(id)?.probes ?? []);
    for (const probe of probes) if (sameEndpoint(probe.peer, peer)) probe.suspect(mtu);
  }

  #takeSelectors(id: NodeId, { selectors }: Adaptation = {}): void {
    const neighbor = this.paths(id);
    if (!neighbor || !selectors) return;
    neighbor.selectors = selectors;
    neighbor.update();
  }

  /** Learns from a probe or an answer. Only a signed one can come from an endpoint that is new to us. */
  #hear(
    { neighbor: from, sender, underlay, peer }: Origin,
    links: NdOptions["links"] = [],
  ): NeighborPaths | undefined {
    const neighbor = from?.id === sender ? this.paths(sender) : undefined;
    if (!from || !neighbor) return undefined;
    if (!neighbor.isKnown({ underlay, peer }, links)) {
      if (!this.#vacate(peer, sender)) return undefined;
      this.#learn(neighbor, from.trusted, { underlay, peer }, links);
    }
    if (neighbor.hasUnplacedLink) this.onUnplacedLink?.(sender);
    return neighbor;
  }

  #learn(neighbor: NeighborPaths, isTrusted: boolean, via: Via, links: readonly LinkLayerAddress[]): void {
    const [used, ...others] = links;
    if (used) neighbor.setLinks(links);
    neighbor.add({ ...via, linkId: used?.linkId });
    // The settings have only a Server's or Relay's main address.
    for (const { linkId, endpoint } of isTrusted ? others : []) {
      const isNew = neighbor.endpointsOf(linkId).length === 0 && !this.#holderOf(endpoint, neighbor.id);
      if (endpoint.port !== 0 && isNew) neighbor.add({ peer: endpoint, linkId });
    }
    neighbor.update();
  }

  /** Takes an endpoint from any other neighbor that was there. Returns false if the settings put it there. */
  #vacate(peer: Endpoint, claimant: NodeId): boolean {
    const holder = this.#holderOf(peer, claimant);
    if (holder?.isFixedAt(peer)) return false;
    holder?.remove((contact) => sameEndpoint(contact.peer, peer));
    return true;
  }

  #holderOf(peer: Endpoint, other: NodeId): NeighborPaths | undefined {
    const id = this.#context.table.neighborAt(peer)?.id;
    return id === undefined || id === other ? undefined : this.paths(id);
  }

  #onNeighbor(id: NodeId, exists: boolean): void {
    const context = this.#context;
    const entry = context.table.neighbor(id);
    const old = this.paths(id);
    if (exists && entry)
      return void this.#neighbors.set(id, new NeighborPaths(context, this.#control, this.#policy, entry));
    this.#neighbors.delete(id);
    context.authenticator.forget(id);
    if (!old) return;
    old.stop();
    this.#punches.get(old)?.cancel();
    this.#punches.delete(old);
  }
}
