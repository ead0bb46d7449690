import { randomInt } from "node:crypto";
import { createSocket, type RemoteInfo, type Socket } from "node:dgram";
import { Counter } from "prom-client";
import { TRANSACTION_IDS } from "../../link/protocol/lease-messages.ts";
import type { DhcpBody } from "../../link/wire/dhcp/dhcpv6.ts";
import { buildRelayForward, parseRelayReply, type RelayForward } from "../../link/wire/dhcp/dhcpv6-relay.ts";
import type { DropReason } from "../../link/wire/drop.ts";
import {
  type Endpoint,
  endpointKey,
  formatAddress,
  formatEndpoint,
  parseAddress,
} from "../../link/wire/ip/address.ts";

/** How long each try waits. A pod is waiting too, so they are shorter than those of RFC 8415 §7.6. */
const WAITS_MS = [300, 600, 1_200];

export interface RelayRequest extends Omit<RelayForward, "message"> {
  readonly servers: readonly Endpoint[];
  readonly message: Omit<DhcpBody, "kind" | "transaction" | "aero">;
  /** An answer that is not satisfying counts only if no other server has a better one. */
  isSatisfying(answer: DhcpBody): boolean;
}

interface Transaction {
  readonly request: RelayRequest;
  /** By server. */
  readonly answers: Map<string, DhcpBody>;
  wake?: () => void;
}

/**
 * The RelayAgent is a Server's socket towards external DHCPv6 servers. It sends Relay-Forward messages, retransmits
 * them, and matches the replies. Its callers' queues bound how many transactions are open.
 */
export class RelayAgent {
  readonly messages = new Counter({
    name: "aerolink_dhcp_relay_messages_total",
    help: "Messages relayed to and from stock DHCPv6 servers",
    labelNames: ["type"],
    registers: [],
  });
  readonly drops = new Counter({
    name: "aerolink_dhcp_relay_drops_total",
    help: "Datagrams dropped at the relay agent's socket",
    labelNames: ["reason"],
    registers: [],
  });
  readonly #open = new Map<number, Transaction>();
  /** Opened on first use: most links have no external server, and some nodes no IPv6. */
  #socket: Socket | undefined;
  #closed = false;

  /** Rejects if no server answers. */
  async ask(request: RelayRequest): Promise<DhcpBody> {
    let transaction: number;
    do transaction = randomInt(TRANSACTION_IDS);
    while (this.#open.has(transaction));
    const open: Transaction = { request, answers: new Map() };
    this.#open.set(transaction, open);
    try {
      return await this.#exchange(open, transaction);
    } finally {
      this.#open.delete(transaction);
    }
  }

  close(): void {
    this.#closed = true;
    this.#discardSocket();
    for (const { wake } of this.#open.values()) wake?.();
  }

  async #exchange(open: Transaction, transaction: number): Promise<DhcpBody> {
    const { request } = open;
    const startedAt = performance.now();
    let failure = "";
    for (const waitMs of WAITS_MS) {
      if (this.#closed) break;
      const elapsed = Math.floor((performance.now() - startedAt) / 10);
      const message: DhcpBody = { ...request.message, kind: "dhcp", transaction, elapsed, aero: {} };
      const datagram = buildRelayForward({ ...request, message });
      for (const { address, port } of request.servers) {
        this.messages.inc({ type: message.type });
        this.#socket ??= this.#openSocket();
        this.#socket.send(datagram, port, formatAddress(address), (error) => {
          if (error) failure = `: ${error.message}`;
        });
      }
      const { promise, resolve } = Promise.withResolvers<void>();
      const timer = setTimeout(resolve, waitMs);
      open.wake = resolve;
      await promise;
      clearTimeout(timer);
      const answers = [...open.answers.values()];
      const best = answers.find(request.isSatisfying) ?? answers[0];
      if (best) return best;
    }
    const where = request.servers.map(formatEndpoint).join(" or ");
    throw new Error(`no DHCPv6 server answers at ${where}${failure}`);
  }

  #openSocket(): Socket {
    const socket = createSocket({ type: "udp6", ipv6Only: true });
    socket.on("message", (bytes, from) => this.#receive(bytes, from));
    socket.on("error", () => {
      this.#drop("kernel_refused");
      if (this.#socket === socket) this.#discardSocket();
    });
    return socket;
  }

  #discardSocket(): void {
    this.#socket?.close();
    this.#socket = undefined;
  }

  #receive(bytes: Buffer, from: RemoteInfo): void {
    const answer = parseRelayReply(bytes);
    if (answer.kind === "drop") return void this.#drop(answer.reason);
    const open = this.#open.get(answer.transaction);
    if (!open || !answers(answer, open.request)) return void this.#drop("unexpected");
    const { servers, isSatisfying } = open.request;
    const source = parseAddress(from.address.replace(/%.*/, ""));
    const server = servers.find(({ address }) => address === source);
    if (!server) return void this.#drop("unknown_neighbor");
    this.messages.inc({ type: answer.type });
    open.answers.set(endpointKey(server), answer);
    // Only the server that a message names will answer it.
    const complete = open.request.message.serverId !== undefined || open.answers.size === servers.length;
    if (complete || isSatisfying(answer)) open.wake?.();
  }

  #drop(reason: DropReason): void {
    this.drops.inc({ reason });
  }
}

/** RFC 8415 §16.3, §16.10. */
function answers({ type, clientId, serverId }: DhcpBody, { message }: RelayRequest): boolean {
  return (
    type === (message.type === "solicit" ? "advertise" : "reply") &&
    clientId.equals(message.clientId) &&
    serverId !== undefined &&
    (message.serverId?.equals(serverId) ?? true)
  );
}
