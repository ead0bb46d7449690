import type { Socket } from "node:net";
import { isDeepStrictEqual } from "node:util";
import type { PeerDescription } from "../../api/fields/peer-description.ts";
import { OPEN_TIMEOUT_MS } from "../../link/bgp/gobgp/loopback-sessions.ts";
import type { PeerRoute } from "../../link/bgp/gobgp/paths.ts";
import type { PeerSpeaker } from "../../link/bgp/peer-speaker.ts";
import { clusterAsn } from "../../link/bgp/peering.ts";
import type { Address } from "../../link/wire/ip/address.ts";
import type { Channel, Frame } from "./connection/channel.ts";
import { type Body, Refusal } from "./connection/messages.ts";
import { Inbox, Outbox } from "./documents.ts";

const MAX_BACKLOG_BYTES = 16 << 20;

/** A PeerConnection has passed the handshake, and has yet to become a session. */
export interface PeerConnection {
  readonly channel: Channel;
  readonly hello: Body<"hello">;
  /** Where we reached it. Unset: it dialled us. */
  readonly dialled?: Address;
}

export interface SessionListener {
  onRoute(route: PeerRoute, withdrawn: boolean): void;
  onChange(): void;
}

/** This is a refusal that the other side has sent. */
export class Refused extends Refusal {
  readonly relayId: number;

  constructor({ reason, message, relay }: Body<"refusal">) {
    super(reason, `The peer refuses: ${message}`);
    this.relayId = relay;
  }
}

export function isOwnRefusal(error: unknown): error is Refusal {
  return error instanceof Refusal && !(error instanceof Refused);
}

/**
 * A Session is a connection with one Relay of a peer, after the handshake. It carries BGP, descriptions and
 * documents.
 */
export class Session {
  readonly relayId: number;
  readonly dialled: Address | undefined;
  readonly #channel: Channel;
  readonly #listener: SessionListener;
  description: PeerDescription;
  established = false;
  /** Set once we have subscribed to its documents, and once it has to ours. */
  inbox: Inbox | undefined;
  outbox: Outbox | undefined;
  #sentDescription: PeerDescription | undefined;

  constructor({ channel, hello, dialled }: PeerConnection, listener: SessionListener) {
    this.relayId = hello.relay;
    this.dialled = dialled;
    this.description = hello.description;
    this.#channel = channel;
    this.#listener = listener;
    channel.onDrain(listener.onChange);
  }

  /** Rejects with the cause of its end. */
  async run(speaker: PeerSpeaker): Promise<never> {
    const channel = this.#channel;
    const timer = setTimeout(() => channel.abort(new Error("BGP did not come up")), OPEN_TIMEOUT_MS);
    let bgp: Socket | undefined;
    try {
      bgp = await speaker.open(clusterAsn(this.description.identity), {
        onRoute: this.#listener.onRoute,
        onEstablished: () => {
          clearTimeout(timer);
          this.established = true;
          this.#listener.onChange();
        },
      });
      bgp.on("data", (bytes: Buffer) => channel.send({ type: "bgp", bytes }));
      bgp.on("error", () => {}).on("close", () => channel.close());
      for (let frame = await channel.next(); frame; frame = await channel.next()) this.#take(frame, bgp);
      throw new Error("the session ended");
    } finally {
      clearTimeout(timer);
      bgp?.destroy();
    }
  }

  describe(description: PeerDescription): void {
    if (!isDeepStrictEqual(description, this.#sentDescription))
      this.#channel.send({ type: "describe", description });
    this.#sentDescription = description;
  }

  subscribe(): Inbox {
    if (!this.inbox) this.#channel.send({ type: "subscribe" });
    this.inbox ??= new Inbox();
    return this.inbox;
  }

  /** `relay` is our own ID. */
  end(relay: number, { reason, message }: Refusal): void {
    this.#channel.send({ type: "refusal", relay, reason, message });
    this.#channel.close();
  }

  #take(frame: Frame, bgp: Socket): void {
    switch (frame.type) {
      case "bgp":
        if (bgp.writableLength > MAX_BACKLOG_BYTES) throw new Error("it sends faster than BGP reads");
        bgp.write(frame.bytes);
        return;
      case "refusal":
        throw new Refused(frame);
      case "hello":
        throw new Refusal("Malformed", "A second hello came");
      case "describe":
        if (frame.description.identity !== this.description.identity)
          throw new Refusal("WrongIdentity", "A link cannot change its identity");
        this.description = frame.description;
        break;
      case "subscribe":
        this.outbox ??= new Outbox(this.#channel);
        break;
      case "document":
        this.inbox?.add(frame);
        break;
      case "withdraw":
        this.inbox?.remove(frame);
        break;
      case "synced":
        if (this.inbox) this.inbox.synced = true;
    }
    this.#listener.onChange();
  }
}
