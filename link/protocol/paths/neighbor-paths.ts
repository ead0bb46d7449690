/** This keeps all the paths to one neighbor, and decides which of them to probe and which to use. */

import { isDeepStrictEqual } from "node:util";
import { MAX_RETRY } from "../../core/constants.ts";
import { sameVia, type Via, viaKey } from "../../core/datagram.ts";
import type { Millis, Timer } from "../../core/timers.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { type Address, type Endpoint, sameEndpoint } from "../../wire/ip/address.ts";
import { type LinkRegistration, ONLY_LINK } from "../../wire/nd/link-preference.ts";
import type { TrafficSelector } from "../../wire/omni/options/traffic-selector.ts";
import { isInnerAddress } from "../../wire/wireguard-addressing.ts";
import type { ControlChannel } from "../auth/channel.ts";
import type { Context } from "../context.ts";
import type { PathState } from "../effects.ts";
import type { Neighbor } from "../neighbor/neighbor.ts";
import { chooseByDscp, chooseBySelector } from "./choice.ts";
import { type Contact, type FixedEndpoint, type Pairing, pair, withContact } from "./contacts.ts";
import { NdProbe, type ProbeOwner } from "./nd-probe.ts";

/** A role's part in probing. */
export interface ProbePolicy {
  /** The shortest time between probes of this neighbor while it answers, or nothing to stop probing it. */
  interval(id: NodeId): number | undefined;
  /** False while a Client's direct data would be no better off by way of a Server. */
  mayLapse(): boolean;
  /** A path has missed a probe, and no other answers. The role may try to reach the neighbor by another way. */
  onSilence(id: NodeId, path: NdProbe): void;
  onStateChange(id: NodeId): void;
}

/** Ours: how long a pair of interfaces that failed must work before it is preferred again. It doubles while the pair flaps. */
const PROBATION_MS = { first: 3_000, longest: 60_000, forgottenAfter: 120_000 } as const;
const FITNESS = { unused: 0, down: 1, untried: 2, onProbation: 3, sound: 4 } as const;

interface Slot extends Pairing {
  readonly probe: NdProbe;
}

interface Failure {
  readonly at: Millis;
  readonly probationMs: number;
  /** Set when the pair of interfaces works again. */
  soundAt?: Millis;
}

export class NeighborPaths implements ProbeOwner {
  readonly id: NodeId;
  /** The link-local address to probe it by. Until it is set, nothing is probed. */
  target: Address | undefined;
  /** The peer cluster whose Relay introduced it; 0 for our own, and unset until one has. */
  clusterId: number | undefined;
  state: PathState = "probing";
  /** No path is up, and one has lapsed: the neighbor may be gone, or only busy. */
  isLapsed = false;
  /** It has been seen running since any path last answered, so the fault is between us. */
  isCutOff = false;
  /** Set if it is probed only on another's behalf. A path that has never answered is then not reported down. */
  isOnlyWatched = false;
  /** Which traffic it wants on which of its links. Call `update` after a change. */
  selectors: readonly TrafficSelector[] = [];
  readonly #context: Context;
  readonly #control: ControlChannel;
  readonly #policy: ProbePolicy;
  readonly #failures = new Map<string, Failure>();
  #contacts: readonly Contact[];
  #links: readonly LinkRegistration[] | undefined;
  #slots: readonly Slot[];
  #probation: Timer | undefined;
  #updating = false;
  #stale = false;

  /** Starts from what the table has. */
  constructor(context: Context, control: ControlChannel, policy: ProbePolicy, { id, paths }: Neighbor) {
    this.id = id;
    this.#context = context;
    this.#control = control;
    this.#policy = policy;
    this.#slots = paths.map((path) => {
      const { underlay, peer } = path;
      const probe = new NdProbe(context, this, path);
      return { underlay, peer, contact: { underlay, peer }, linkPair: `${underlay}/undefined`, probe };
    });
    this.#contacts = this.#slots.map(({ contact }) => contact);
  }

  get probes(): NdProbe[] {
    return this.#slots.map(({ probe }) => probe);
  }

  /** Whether there is more than one pair of interfaces between us. */
  get hasChoice(): boolean {
    return this.#slots.some(({ linkPair }) => linkPair !== this.#slots[0]?.linkPair);
  }

  /** Whether it has a link of which we do not know where it is, or no path that has the encryption that we prefer. */
  get hasUnplacedLink(): boolean {
    const mayWork = (slot: Slot): boolean => this.#isPreferred(slot) && slot.probe.state !== "down";
    if (this.#context.config.prefersEncrypted !== undefined && !this.#slots.some(mayWork)) return true;
    const links = this.#links ?? [];
    return links.some(({ linkId }) => !this.#contacts.some((each) => (each.linkId ?? linkId) === linkId));
  }

  find(via: Via): NdProbe | undefined {
    return this.#slots.find(({ underlay, peer }) => underlay === via.underlay && sameEndpoint(peer, via.peer))
      ?.probe;
  }

  /** Whether a message on this path, which lists these links, would teach us nothing. */
  isKnown(via: Via, links: readonly LinkRegistration[]): boolean {
    const [slot, [link], [known]] = [
      this.#slots.find((each) => sameVia(each, via)),
      links,
      this.#links ?? [],
    ];
    if (links.length !== 1 || this.#links?.length !== 1 || slot?.probe.state !== "up") return false;
    const isSame = link?.linkId === known?.linkId && isDeepStrictEqual(link?.preferences, known?.preferences);
    return (
      isSame && slot.contact.linkId === link?.linkId && !this.#slots.some((it) => it.probe.state === "down")
    );
  }

  /** When any path last answered. */
  get answeredAt(): Millis {
    return Math.max(...this.#slots.map(({ probe }) => probe.prober.answeredAt));
  }

  /** The neighbor has answered something that we sent at this time. */
  noteRunning(askedAt: Millis): void {
    for (const { probe } of this.#slots) probe.liveness.noteRunning(askedAt);
    const wasCutOff = this.isCutOff;
    this.isCutOff = askedAt > this.answeredAt;
    if (this.isCutOff && !wasCutOff && this.state === "down") this.#policy.onStateChange(this.id);
  }

  isFixedAt(peer: Endpoint): boolean {
    return this.#contacts.some((contact) => contact.fixed && sameEndpoint(contact.peer, peer));
  }

  /** Where one of its links is, best first. Those that are down are left out if there are others. */
  endpointsOf(linkId: number): Endpoint[] {
    const slots = this.#slots.filter(({ contact }) => (contact.linkId ?? ONLY_LINK.linkId) === linkId);
    const working = slots.filter(({ probe }) => probe.state !== "down");
    const peers = (working.length > 0 ? working : slots).map(({ peer }) => peer);
    return peers.filter((peer, index) => peers.findIndex((other) => sameEndpoint(other, peer)) === index);
  }

  /** Replaces the endpoints that the settings give it. */
  fix(endpoints: readonly FixedEndpoint[]): void {
    const fixed = endpoints.map(({ linkId: given, ...peer }) => {
      const linkId = given ?? this.#contacts.find((contact) => sameEndpoint(contact.peer, peer))?.linkId;
      return { peer, linkId, fixed: true };
    });
    const isFixed = ({ peer }: Contact): boolean => endpoints.some((each) => sameEndpoint(each, peer));
    this.#contacts = [...this.#contacts.filter((each) => !each.fixed && !isFixed(each)), ...fixed];
    this.update();
  }

  /** Adds an endpoint where it may be, to be tried before the others of its link. Call `update` afterwards. */
  add(contact: Contact): void {
    const inUse = (each: Contact): boolean =>
      this.#slots.some((slot) => slot.contact === each && slot.probe.state === "up");
    const same = this.#contacts.filter(({ peer }) => sameEndpoint(peer, contact.peer));
    for (const each of same) each.linkId = contact.linkId ?? each.linkId;
    const covering = same.filter(({ underlay }) => underlay === undefined || underlay === contact.underlay);
    const { peer, underlay } = contact;
    const isPaired = underlay === undefined || this.find({ underlay, peer }) !== undefined;
    if (isPaired && covering.some((each) => each.fixed || inUse(each))) return;
    this.#contacts = withContact(this.#contacts, contact, inUse);
  }

  /** Its live links, and its preferences for them. Call `update` afterwards. */
  setLinks(links: readonly LinkRegistration[]): void {
    this.#links = links.map(({ linkId, preferences }) => ({ linkId, preferences }));
  }

  /** For an ALREQ option: adds one link, or changes its preferences. Call `update` afterwards. */
  addLink(link: LinkRegistration): void {
    this.setLinks([...(this.#links ?? []).filter(({ linkId }) => linkId !== link.linkId), link]);
  }

  remove(matches: (contact: Contact) => boolean): void {
    this.#contacts = this.#contacts.filter((contact) => !matches(contact));
    this.update();
  }

  stop(): void {
    this.target = undefined;
    this.#probation?.cancel();
    for (const probe of this.probes) probe.prober.stop();
  }

  /** Brings the paths, their probing and the table in line with all that is known. */
  update(): void {
    this.#stale = true;
    if (this.#updating) return;
    this.#updating = true;
    try {
      while (this.#stale) {
        this.#stale = false;
        this.#pair();
        for (const probe of this.probes) probe.prober.start();
        this.#write();
      }
    } finally {
      this.#updating = false;
    }
    const states = this.probes.map(({ state }) => state);
    const isLapsed = !states.includes("up") && this.probes.some(({ prober }) => prober.isLapsed);
    const hopeless = states.includes("down") || (states.length === 0 && this.target !== undefined);
    const state = states.includes("up") ? "up" : hopeless && !isLapsed ? "down" : "probing";
    if (state === this.state && isLapsed === this.isLapsed) return;
    this.state = state;
    this.isLapsed = isLapsed;
    if (state !== "probing") this.#context.emit({ kind: "neighbor", id: this.id, state });
    this.#policy.onStateChange(this.id);
  }

  /** A path waits while an earlier one between the same interfaces may work. One that is in use goes on until that one does. */
  interval(path: NdProbe): number | undefined {
    const slot = this.#slots.find(({ probe }) => probe === path);
    const interval = slot && this.target !== undefined ? this.#policy.interval(this.id) : undefined;
    if (!slot || interval === undefined) return undefined;
    const siblings = this.#siblings(slot);
    const waits = siblings
      .slice(0, siblings.indexOf(slot))
      .some(
        ({ probe }) =>
          isAnswering(probe) || (probe.state !== "up" && !probe.prober.isInDoubt && !path.proven),
      );
    return waits ? undefined : interval;
  }

  hasSpare(path: Via): boolean {
    return this.#slots.some(({ probe }) => probe !== path && probe.state === "up");
  }

  mayLapse(): boolean {
    return this.#policy.mayLapse();
  }

  /** An answer by any other way will show that the fault is the path's. */
  missed(path: NdProbe): void {
    const others = this.probes.filter((other) => other !== path && other.state === "up");
    const spares = path.state === "down" ? [] : others.filter(({ prober }) => prober.silentRounds === 0);
    for (const spare of spares) spare.probeNow();
    if (path.state === "up" && !isAnswering(path)) for (const { probe } of this.#slots) probe.prober.start();
    if (!others.some(({ prober }) => prober.answeredAt > path.prober.silentSince))
      this.#policy.onSilence(this.id, path);
  }

  changed(path: NdProbe, hasFailed: boolean): void {
    const slot = this.#slots.find(({ probe }) => probe === path);
    if (!slot) return;
    const isDown = path.state === "down" && (hasFailed || !this.isOnlyWatched);
    if (path.state === "up" || isDown || (path.prober.isLapsed && !path.liveness.isCarrying))
      this.#report(path, path.state);
    if (hasFailed) this.#noteFailure(slot);
    const failure = this.#failures.get(slot.linkPair);
    if (failure && path.state === "up" && failure.soundAt === undefined) {
      failure.soundAt = this.#context.now + failure.probationMs;
      this.#awaitProbation();
    }
    this.update();
  }

  send(via: Via, nonce: Buffer, size: number | undefined): void {
    const context = this.#context;
    const { id, target } = this;
    if (target === undefined) return;
    const source = context.linkLocalAddress();
    const adaptation = context.encapsulation.negotiation?.ask(id, source, target);
    const options = { nonce, links: context.ownLinks(via), adaptation };
    const message = { kind: "solicitation", source, destination: target, target, options } as const;
    this.#control.send(id, message, { via, size });
  }

  #pair(): void {
    const context = this.#context;
    // A learned endpoint that has failed where another works is where the neighbor used to be. But a neighbor
    // that comes back answers at one endpoint first, and may be sending from the other.
    const since = context.now - MAX_RETRY * context.settings.probeIntervalMs;
    const isLeft = (slot: Slot): boolean =>
      slot.probe.state === "down" &&
      this.#siblings(slot).some(({ probe }) => probe.state === "up" && probe.upAt <= since);
    this.#contacts = this.#contacts.filter((contact) => {
      const slots = this.#slots.filter((slot) => slot.contact === contact);
      return contact.fixed || slots.length === 0 || !slots.every(isLeft);
    });

    const old = new Map(this.#slots.map((slot) => [viaKey(slot), slot]));
    const isFree = ({ peer }: Contact): boolean =>
      (context.table.neighborAt(peer)?.id ?? this.id) === this.id;
    this.#slots = pair(context.config.underlays, this.#contacts.filter(isFree), this.#links).map(
      (pairing) => {
        const fresh = { ...pairing, mtu: context.minPathMtu, proven: false };
        const probe = old.get(viaKey(pairing))?.probe ?? new NdProbe(context, this, fresh);
        old.delete(viaKey(pairing));
        return { ...pairing, probe };
      },
    );
    for (const slot of old.values()) {
      slot.probe.prober.stop();
      if (slot.probe.state !== "up") continue;
      this.#report(slot.probe, "down");
      this.#noteFailure(slot);
    }
  }

  #write(): void {
    const { table, config } = this.#context;
    const paths = this.probes.map(({ underlay, peer, mtu, proven }) => ({ underlay, peer, mtu, proven }));
    const candidates = this.#slots.map((slot) => ({
      linkId: slot.contact.linkId,
      fitness: this.#fitness(slot),
      ours: config.underlays.find(({ id }) => id === slot.underlay)?.preferences ?? [],
      theirs: this.#links?.find(({ linkId }) => linkId === slot.contact.linkId)?.preferences ?? [],
    }));
    const choice = chooseByDscp(candidates);
    const rules = this.selectors.length > 0 ? chooseBySelector(candidates, this.selectors) : undefined;
    const written = table.neighbor(this.id);
    if (!isDeepStrictEqual([paths, choice, rules], [written?.paths, written?.choice, written?.rules]))
      table.setPaths(this.id, { paths, choice, rules });
  }

  #fitness(slot: Slot): number {
    const siblings = this.#siblings(slot);
    const used =
      siblings.find(({ probe }) => probe.proven) ??
      siblings.find(({ probe }) => probe.state !== "down") ??
      siblings[0];
    if (used !== slot) return FITNESS.unused;
    if (!this.#isPreferred(slot) && this.#slots.some((it) => it.probe.proven && this.#isPreferred(it)))
      return FITNESS.unused;
    if (!slot.probe.proven) return slot.probe.state === "down" ? FITNESS.down : FITNESS.untried;
    const failure = this.#failures.get(slot.linkPair);
    const isSound = !failure || (failure.soundAt !== undefined && failure.soundAt <= this.#context.now);
    return isSound ? FITNESS.sound : FITNESS.onProbation;
  }

  /** Where there are both encrypted and plain paths, the preferred kind comes before any preference among links. */
  #isPreferred({ peer }: Slot): boolean {
    const { prefersEncrypted } = this.#context.config;
    return prefersEncrypted === undefined || prefersEncrypted === isInnerAddress(peer.address);
  }

  /** The paths between the same two interfaces as this one, itself included. */
  #siblings({ linkPair }: Slot): Slot[] {
    return this.#slots.filter((slot) => slot.linkPair === linkPair);
  }

  #noteFailure(slot: Slot): void {
    if (this.#siblings(slot).some(({ probe }) => probe.state === "up")) return;
    const { now } = this.#context;
    const { first, longest, forgottenAfter } = PROBATION_MS;
    for (const [linkPair, { at }] of this.#failures)
      if (now - at > forgottenAfter) this.#failures.delete(linkPair);
    const last = this.#failures.get(slot.linkPair);
    this.#failures.set(slot.linkPair, {
      at: now,
      probationMs: last ? Math.min(longest, 2 * last.probationMs) : first,
    });
  }

  #awaitProbation(): void {
    const { now, timers } = this.#context;
    const ends = [...this.#failures.values()].map(({ soundAt = now }) => soundAt).filter((at) => at > now);
    this.#probation?.cancel();
    if (ends.length === 0) return;
    this.#probation = timers.at(Math.min(...ends), () => {
      this.#awaitProbation();
      this.update();
    });
  }

  #report({ underlay, peer, mtu }: NdProbe, state: PathState): void {
    this.#context.emit({ kind: "path", id: this.id, underlay, peer, state, mtu });
  }
}

/** A silent path may stay up for long, and the others between the same interfaces must not wait for that. */
function isAnswering({ prober }: NdProbe): boolean {
  return prober.state === "up" && prober.silentRounds <= MAX_RETRY;
}
