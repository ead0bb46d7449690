/** A Server's DHCPv6 service (draft-templin-aerolink-55 §3.15.3). Every verdict is the lease database's. */
import { type Endpoint, endpointKey, sameEndpoint } from "../wire/address.ts";
import { memberAddress } from "../wire/aero-address.ts";
import { buildDhcp, type DhcpMessage, isFromServer } from "../wire/dhcpv6.ts";
import { ONLY_LINK } from "../wire/link-preference.ts";
import type { Context } from "./context.ts";
import type { LeaseQuestion } from "./effects.ts";
import {
  holderOf,
  prefixAssociations,
  prefixesOf,
  replyBody,
  serverDuid,
  wantsOf,
} from "./lease-messages.ts";
import type { LeaseAnswer, Member, Requester } from "./model.ts";
import type { ServerBindings } from "./server-bindings.ts";
import type { Tunnel } from "./tunnel.ts";

const MAX_OPEN_QUESTIONS = 2048;
const MAX_PREFIXES_PER_MESSAGE = 16;
/** With this many, a Reply still fits the smallest path. A Client gets the exact list as a setting. */
const MAX_ADVERTISED_PREFIXES = 32;

export interface ServerIdentity {
  readonly id: number;
  readonly session: number;
}

export class ServerDhcp {
  readonly #context: Context;
  readonly #tunnel: Tunnel;
  readonly #bindings: ServerBindings;
  readonly #identity: ServerIdentity;
  /** The message behind each open question. One holder has one at a time, so answers keep their order. */
  readonly #open = new Map<string, DhcpMessage>();

  constructor(context: Context, tunnel: Tunnel, bindings: ServerBindings, identity: ServerIdentity) {
    this.#context = context;
    this.#tunnel = tunnel;
    this.#bindings = bindings;
    this.#identity = identity;
  }

  receive(from: Endpoint, message: DhcpMessage): void {
    const context = this.#context;
    const { type, serverId, aero } = message;
    const forAnother = serverId && !serverId.equals(serverDuid(this.#identity.id));
    const handover = type === "release" && aero.handover;
    if (isFromServer(type) || (forAnother && !handover)) return void context.drop("unexpected");
    const holder = holderOf(message);
    if (!holder || !aero.client || (type === "solicit" && !message.rapidCommit))
      return void context.drop("unsupported");

    const requester = { client: aero.client, from, holder };
    const question = questionOf(requester, message);
    if (!question) return void context.drop("malformed");
    if (forAnother) return void this.#passOnHandover(requester, message);
    if (this.#open.has(keyOf(requester))) return; // Sent again while the database is at work.
    if (handover) {
      this.#handOver(requester, message);
    } else if (this.#open.size < MAX_OPEN_QUESTIONS) {
      this.#open.set(keyOf(requester), message);
      context.emit({ kind: "ask", question });
    } else {
      context.drop("limit");
    }
  }

  answer({ requester }: LeaseQuestion, answer: LeaseAnswer): void {
    const { from, holder } = requester;
    const message = this.#open.get(keyOf(requester));
    if (!message) return;
    this.#open.delete(keyOf(requester));
    if (answer.kind === "granted") {
      // The database grants anyone the release of what they do not hold.
      const released = message.type === "release" ? prefixesOf(message) : [];
      for (const prefix of released) {
        if (this.#bindings.has(holder.id, from, prefix)) this.#bindings.remove(holder.id, prefix);
      }
      for (const delegation of answer.delegations)
        this.#bindings.bind(holder.id, from, delegation, message.transaction);
    }
    this.#reply(from, message, answer);
  }

  #handOver({ from, holder }: Requester, message: DhcpMessage): void {
    const isSender = ({ addresses, port }: Member): boolean =>
      addresses.some((address) => sameEndpoint({ address, port }, from));
    // A Server that was slow to pass it on may have been overtaken by the Client's return.
    const prefixes = prefixesOf(message).filter(
      (prefix) => !this.#bindings.isNewerThan(message.transaction, prefix),
    );
    if (this.#context.settings.servers.some(isSender)) {
      for (const prefix of prefixes) this.#bindings.abandon(holder.id, prefix);
      return;
    }
    for (const prefix of prefixes) this.#bindings.handOver(holder.id, from, prefix);
    this.#reply(from, message, { kind: "granted", delegations: [] });
  }

  /**
   * Vouches for a Client's handover to a Server that the Client cannot reach. Nobody replies, so the
   * Client's repeats make up for loss on both legs.
   */
  #passOnHandover({ client, from, holder }: Requester, message: DhcpMessage): void {
    const context = this.#context;
    const server = context.settings.servers.find(({ id }) => message.serverId?.equals(serverDuid(id)));
    const address = server?.addresses.find((candidate) => context.localEndpoint(candidate));
    const prefixes = prefixesOf(message).filter((prefix) => this.#bindings.has(holder.id, from, prefix));
    if (!server || address === undefined || prefixes.length === 0) return void context.drop("unexpected");
    const vouched = {
      ...message,
      status: undefined,
      associations: prefixAssociations(prefixes),
      aero: { client, handover: true },
    };
    this.#tunnel.send({ address, port: server.port }, buildDhcp(vouched));
  }

  #reply(to: Endpoint, request: DhcpMessage, answer: LeaseAnswer): void {
    const { id, session } = this.#identity;
    const { generations, ...body } = replyBody(request, answer);
    const registrationReply = generations && {
      linkId: (request.aero.registration ?? ONLY_LINK).linkId,
      observed: to,
      servicePrefixes: this.#context.settings.servicePrefixes.slice(0, MAX_ADVERTISED_PREFIXES),
    };
    const reply = buildDhcp({
      kind: "dhcp",
      source: memberAddress(id),
      destination: request.source,
      type: "reply",
      transaction: request.transaction,
      clientId: request.clientId,
      serverId: serverDuid(id),
      rapidCommit: request.type === "solicit",
      ...body,
      aero: { registrationReply, session, generations },
    });
    this.#tunnel.send(to, reply);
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
