/**
 * `ServerDhcp` is a Server's DHCPv6 service (draft-templin-aerolink-55 §3.15.3). It decides nothing about
 * leases. It turns each message into a question for the lease database, and the answer into bindings and a
 * Reply.
 */

import type { Via } from "../../core/datagram.ts";
import { aeroAddress, infraAddress } from "../../wire/aero/aero-address.ts";
import { type DhcpMessage, isFromServer } from "../../wire/dhcp/dhcpv6.ts";
import { type Address, endpointKey, sameEndpoint } from "../../wire/ip/address.ts";
import { ONLY_LINK } from "../../wire/nd/link-preference.ts";
import type { LeaseQuestion } from "../effects.ts";
import {
  holderOf,
  prefixAssociations,
  prefixesOf,
  replyBody,
  serverDuid,
  wantsOf,
} from "../lease-messages.ts";
import type { Holder, LeaseAnswer, Requester } from "../model.ts";
import { type ListedInfraNode, listInfraNodes } from "../neighbor/infra-set.ts";
import { isInfraNeighbor } from "../neighbor/neighbor.ts";
import type { Origin } from "../neighbor/origin.ts";
import type { RoleContext } from "../role-context.ts";
import type { ServerBindings } from "./bindings.ts";
import type { ServerEnrolments } from "./enrolments.ts";
import type { Hubs } from "./hubs.ts";

const MAX_OPEN_QUESTIONS = 2048;
const MAX_PREFIXES_PER_MESSAGE = 16;
/** With this many, a Reply still fits the smallest path. A Client gets the exact list as a setting. */
const MAX_ADVERTISED_PREFIXES = 32;

export class ServerDhcp {
  readonly #context: RoleContext;
  readonly #bindings: ServerBindings;
  readonly #id: number;
  readonly #enrolments: ServerEnrolments;
  readonly #hubs: Hubs | undefined;
  /** The message behind each open question. One holder has one at a time, so answers keep their order. */
  readonly #open = new Map<string, { readonly origin: Origin; readonly message: DhcpMessage }>();

  constructor(
    context: RoleContext,
    id: number,
    bindings: ServerBindings,
    enrolments: ServerEnrolments,
    hubs: Hubs | undefined,
  ) {
    this.#hubs = hubs;
    this.#context = context;
    this.#bindings = bindings;
    this.#id = id;
    this.#enrolments = enrolments;
  }

  receive(origin: Origin, message: DhcpMessage): void {
    const context = this.#context;
    const { type, serverId, aero, proxiedFor } = message;
    if (type === "reply" && this.#hubs?.hear(origin, message)) return;
    if (proxiedFor && (aero.handover || !this.#isServer(origin))) return void context.drop("unexpected");
    const forAnother = serverId && !serverId.equals(serverDuid(this.#id));
    const handover = type === "release" && aero.handover;
    if (isFromServer(type) || (forAnother && !handover)) return void context.drop("unexpected");
    const named = context.table.neighbor(origin.sender);
    if (named && isInfraNeighbor(named)) return void context.drop("unexpected");
    const holder = holderOf(message);
    if (!holder || !aero.client || (type === "solicit" && !message.rapidCommit))
      return void context.drop("unsupported");

    const requester = {
      client: aero.client,
      from: proxiedFor?.from ?? origin.peer,
      holder,
      nodeId: proxiedFor?.nodeId ?? origin.sender,
      proven: origin.proven && proxiedFor?.proven !== false,
    };
    const question = questionOf(requester, message);
    if (!question) return void context.drop("malformed");
    if (forAnother) return void this.#passOnHandover(origin, requester, message);
    // The Client has repeated its message while the database, or a Hub, is still at work.
    if (this.#open.has(keyOf(requester))) return void this.#hubs?.repeat(holder);
    if (handover) {
      this.#handOver(origin, holder, message);
    } else if (this.#open.size < MAX_OPEN_QUESTIONS) {
      this.#open.set(keyOf(requester), { origin, message });
      if (!(this.#hubs?.skipsDatabase && this.#proxy(requester))) context.emit({ kind: "ask", question });
    } else {
      context.drop("limit");
    }
  }

  answer({ requester }: LeaseQuestion, answer: LeaseAnswer): void {
    this.#hubs?.noteDatabase(answer);
    if (answer.kind !== "unavailable" || !this.#proxy(requester)) this.#conclude(requester, answer);
  }

  /** Returns whether a Hub has been given the open question. What another Server has passed on goes no further. */
  #proxy(requester: Requester): boolean {
    const open = this.#open.get(keyOf(requester));
    if (!open || !this.#hubs || open.message.proxiedFor) return false;
    return this.#hubs.ask(open.origin, open.message, (answer, hub) => this.#conclude(requester, answer, hub));
  }

  #conclude(requester: Requester, answer: LeaseAnswer, hub?: number): void {
    const { holder } = requester;
    const open = this.#open.get(keyOf(requester));
    if (!open) return;
    const { origin, message } = open;
    this.#open.delete(keyOf(requester));
    // The first-hop Server routes what a Hub delegates, since only it has a path to the Client.
    if (answer.kind === "granted" && !message.proxiedFor) {
      // The database grants anyone the release of what they do not hold.
      const released = message.type === "release" ? prefixesOf(message) : [];
      for (const prefix of released) {
        if (this.#bindings.has(holder.id, origin.neighbor?.id, prefix))
          this.#bindings.remove(holder.id, prefix);
      }
      for (const delegation of answer.delegations)
        this.#bindings.bind(holder, origin.sender, delegation, message.transaction);
      const [first] = answer.delegations;
      if (first) this.#register(origin, message, aeroAddress(first.prefix.address));
    }
    this.#reply(origin, message, answer, hub);
  }

  /** Notes where the Client is, as its NAT makes it appear, and which links it has (§3.15.3, §3.15.4). */
  #register(origin: Origin, { aero }: DhcpMessage, target: Address): void {
    const { registration = ONLY_LINK, deletedLinks = [] } = aero;
    this.#context.monitor.register(origin.sender, origin, registration);
    this.#context.monitor
      .paths(origin.sender)
      ?.remove(({ linkId }) => linkId !== undefined && deletedLinks.includes(linkId));
    this.#context.monitor.watch(origin.sender, target);
  }

  #handOver(origin: Origin, holder: Holder, message: DhcpMessage): void {
    // A Server that was slow to pass it on may have been overtaken by the Client's return.
    const prefixes = prefixesOf(message).filter(
      (prefix) => !this.#bindings.isNewerThan(message.transaction, prefix),
    );
    if (this.#isServer(origin)) {
      for (const prefix of prefixes) this.#bindings.abandonClient(holder.id, prefix, message.transaction);
      return;
    }
    for (const prefix of prefixes) this.#bindings.handOver(holder.id, origin.neighbor?.id, prefix);
    this.#reply(origin, message, { kind: "granted", delegations: [] });
  }

  /**
   * Vouches for a Client's handover to a Server that the Client cannot reach. Nobody replies, so the Client's
   * repeats make up for loss on either hop.
   */
  #passOnHandover(origin: Origin, { client, holder }: Requester, message: DhcpMessage): void {
    const context = this.#context;
    const server = this.#servers().find(({ id }) => message.serverId?.equals(serverDuid(id)));
    const via = server && this.#pathTo(server);
    const prefixes = prefixesOf(message).filter((prefix) =>
      this.#bindings.has(holder.id, origin.neighbor?.id, prefix),
    );
    if (!server || !via || prefixes.length === 0) return void context.drop("unexpected");
    const vouched = {
      ...message,
      status: undefined,
      associations: prefixAssociations(prefixes),
      aero: { client, handover: true },
    };
    this.#context.control.send(server.nodeId, vouched, { via });
  }

  #isServer({ proven, sender, peer }: Origin): boolean {
    return this.#servers().some(({ nodeId, endpoints }) =>
      proven ? nodeId === sender : endpoints.some((each) => sameEndpoint(each, peer)),
    );
  }

  #servers(): ListedInfraNode[] {
    const { identity, servers } = this.#context.settings;
    return listInfraNodes(identity, "server", servers);
  }

  /** Servers are not each other's neighbors, so no path is known. */
  #pathTo({ endpoints }: ListedInfraNode): Via | undefined {
    const { config, environment } = this.#context;
    return endpoints
      .flatMap((peer) => config.underlays.filter(({ up }) => up).map(({ id }) => ({ underlay: id, peer })))
      .find(
        (via) =>
          this.#context.localEndpoint(via) && environment.underlayMtu(via.underlay, via.peer.address) > 0,
      );
  }

  #reply(to: Origin, request: DhcpMessage, answer: LeaseAnswer, hub?: number): void {
    const id = this.#id;
    const session = this.#enrolments.sessionOf(to.sender);
    const { generations, ...body } = replyBody(request, answer);
    const registrationReply = generations && {
      ...(request.aero.registration ?? ONLY_LINK),
      observed: to.peer,
      servicePrefixes: this.#context.settings.servicePrefixes.slice(0, MAX_ADVERTISED_PREFIXES),
    };
    const reply: DhcpMessage = {
      kind: "dhcp",
      source: infraAddress(hub ?? id),
      destination: request.source,
      type: "reply",
      transaction: request.transaction,
      clientId: request.clientId,
      serverId: serverDuid(id),
      rapidCommit: request.type === "solicit",
      optionType: request.optionType,
      ...body,
      aero: { registrationReply, session, generations },
    };
    this.#context.control.reply(to, reply);
  }
}

function questionOf(requester: Requester, message: DhcpMessage): LeaseQuestion | undefined {
  const prefixes = prefixesOf(message);
  if (prefixes.length > MAX_PREFIXES_PER_MESSAGE) return undefined;
  if (message.type === "release") return { requester, operation: "release" };
  if (message.type === "renew" || message.type === "rebind") {
    return prefixes.length > 0 ? { requester, operation: "confirm", prefixes } : undefined;
  }
  const wants = wantsOf(message);
  return wants && { requester, operation: "allocate", wants };
}

function keyOf({ holder, from }: Requester): string {
  return `${holder.id} ${endpointKey(from)}`;
}
