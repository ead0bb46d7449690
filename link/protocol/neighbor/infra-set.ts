/**
 * An `InfraSet` is a list of Servers or of Relays, from which a role picks those that it uses. It ranks them,
 * probes the best, and chooses as many as are wanted of those that answer. The drafts call them infrastructure
 * elements.
 */

import { Damping } from "../../core/damping.ts";
import type { Millis } from "../../core/timers.ts";
import { infraAddress } from "../../wire/aero/aero-address.ts";
import { type NodeId, nodeId } from "../../wire/aero/identity.ts";
import type { InfraNode, LinkSettings } from "../model.ts";
import type { FixedEndpoint } from "../paths/contacts.ts";
import type { RoleContext } from "../role-context.ts";
import type { NeighborTrust } from "./neighbor.ts";

/**
 * Names a Server or Relay. An `InfraSet` keeps the same object while it has that node, so it can be a map's
 * key.
 */
export interface InfraNodeRef {
  readonly id: number;
  readonly nodeId: NodeId;
}

export interface ListedInfraNode extends InfraNodeRef {
  /** Best first. */
  readonly endpoints: readonly FixedEndpoint[];
}

const TRUSTED: NeighborTrust = { trusted: true };

/** `identity` is that of the nodes' own link, which may be a peer's. */
export function listInfraNodes(
  identity: LinkSettings["identity"],
  role: "server" | "relay",
  nodes: readonly InfraNode[],
): ListedInfraNode[] {
  return nodes.map((node) => ({
    id: node.id,
    nodeId: nodeId(identity, role, node.id),
    endpoints: endpointsOf(node),
  }));
}

/** Best first. */
export function endpointsOf(node: Omit<InfraNode, "id">): FixedEndpoint[] {
  const { addresses, port, publicEndpoints = [], underlays = [] } = node;
  const onUnderlays = underlays.flatMap((it) =>
    it.addresses.map((address) => ({ address, port, linkId: it.id })),
  );
  const main = addresses.map(
    (address) => onUnderlays.find((it) => it.address === address) ?? { address, port },
  );
  return [...new Set([...main, ...onUnderlays, ...publicEndpoints])];
}

export class InfraSet {
  readonly #context: RoleContext;
  readonly #seed: string;
  #ranked: readonly InfraNodeRef[] = [];
  #byNodeId = new Map<NodeId, InfraNodeRef>();
  #probed = new Set<InfraNodeRef>();
  #chosen: readonly InfraNodeRef[] = [];
  #wanted = 0;
  readonly #damping = new Damping<NodeId>();
  /** For each node that answers probes, the time from which it may be chosen. Flapping puts that off. */
  #usableAt = new Map<InfraNodeRef, Millis>();
  #dampened: readonly InfraNodeRef[] = [];

  /** `seed` spreads the load: each role that has another seed ranks the nodes in another order. */
  constructor(context: RoleContext, seed: string) {
    this.#context = context;
    this.#seed = seed;
  }

  get all(): readonly InfraNodeRef[] {
    return this.#ranked;
  }

  /**
   * The best of those that answer probes, as many as are wanted, best first. One that has lapsed comes last, but
   * keeps its place: it may only be busy, and replacing it would burden the others.
   */
  get chosen(): readonly InfraNodeRef[] {
    return this.#chosen;
  }

  find(nodeId: NodeId | undefined): InfraNodeRef | undefined {
    return nodeId === undefined ? undefined : this.#byNodeId.get(nodeId);
  }

  probes(nodeId: NodeId): boolean {
    const node = this.find(nodeId);
    return node !== undefined && this.#probed.has(node);
  }

  /** Whether it does not answer, and is not known to be running either. */
  isAway({ nodeId }: InfraNodeRef): boolean {
    const { monitor } = this.#context;
    return this.probes(nodeId) && monitor.isSilent(nodeId) && !monitor.paths(nodeId)?.isCutOff;
  }

  /** Replaces the list. Its nodes get `trust` in the forwarding table, and those that have left it lose theirs. */
  configure(nodes: readonly ListedInfraNode[], wanted: number, trust: NeighborTrust = TRUSTED): void {
    const { table, config } = this.#context;
    const own = config.underlays.flatMap(({ addresses }) => addresses);
    // One on this machine comes first: reaching it costs no hop.
    const rank = ({ id, endpoints }: ListedInfraNode): number =>
      endpoints.some(({ address }) => own.includes(address)) ? -1 : hash(`${this.#seed}/${id}`);
    const former = this.#ranked;
    this.#ranked = nodes
      .toSorted((a, b) => rank(a) - rank(b))
      .map(({ id, nodeId }) => this.find(nodeId) ?? { id, nodeId });
    this.#byNodeId = new Map(this.#ranked.map((node) => [node.nodeId, node]));
    this.#wanted = wanted;
    for (const { nodeId } of former) if (!this.find(nodeId)) table.setTrust(nodeId, { trusted: false });
    for (const { nodeId } of nodes) table.setTrust(nodeId, trust);
    for (const { nodeId, endpoints } of nodes) this.#context.monitor.fix(nodeId, endpoints);
    this.choose();
  }

  /** Takes trust from all others, which the table may have kept from before a restart. */
  distrustOthers(): void {
    const { table } = this.#context;
    for (const { id, trusted } of table.neighbors()) {
      if (trusted && !this.find(id)) table.setTrust(id, { trusted: false });
    }
  }

  /** Probes down the ranking until enough nodes may be up. One in use stays until a better one answers. */
  choose(): void {
    this.#noteFlaps();
    const { now, monitor } = this.#context;
    const dampened: InfraNodeRef[] = [];
    const answering: InfraNodeRef[] = [];
    const lapsed: InfraNodeRef[] = [];
    const probed = new Set<InfraNodeRef>();
    let candidates = 0;
    for (const node of this.#ranked) {
      // At least one must answer.
      const open = this.#wanted - Math.max(0, Math.min(lapsed.length, this.#wanted - 1));
      if (answering.length >= open) break;
      const wasChosen = this.#chosen.includes(node);
      if (candidates >= open && !wasChosen) continue;
      probed.add(node);
      if (monitor.isSilent(node.nodeId)) {
        if (wasChosen && monitor.paths(node.nodeId)?.isLapsed) lapsed.push(node);
      } else if ((this.#usableAt.get(node) ?? now) > now) {
        dampened.push(node);
      } else {
        candidates++;
        if (monitor.state(node.nodeId) === "up") answering.push(node);
      }
    }
    // One that flaps is better than none.
    this.#chosen = [...(answering.length > 0 ? answering : dampened.slice(0, 1)), ...lapsed];
    this.#dampened = dampened;
    this.#probed = probed;
    for (const { id, nodeId } of probed) this.#context.monitor.watch(nodeId, infraAddress(id));
  }

  /** Chooses again if one that has flapped may have proven stable. Returns whether it did. */
  review(): boolean {
    if (this.#dampened.length === 0) return false;
    this.choose();
    return true;
  }

  #noteFlaps(): void {
    const { now } = this.#context;
    const before = this.#usableAt;
    this.#usableAt = new Map();
    for (const node of this.#ranked) {
      const { nodeId } = node;
      const state = this.#context.monitor.state(nodeId);
      const isLapsed = before.has(node) && this.#context.monitor.paths(nodeId)?.isLapsed;
      if (state === "up" || isLapsed)
        this.#usableAt.set(node, before.get(node) ?? now + this.#damping.holdMs(nodeId));
      else if (state === "down" && before.has(node)) this.#damping.note(now, nodeId);
    }
  }
}

/** FNV-1a, with a last mix so that seeds that differ in one digit still rank the nodes differently. */
export function hash(text: string): number {
  let value = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) value = Math.imul(value ^ text.charCodeAt(i), 0x01000193);
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  return (value ^ (value >>> 13)) >>> 0;
}
