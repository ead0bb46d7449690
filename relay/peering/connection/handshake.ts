import { once } from "node:events";
import type { Server } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { AERO_PEERS, type AeroPeer } from "../../../api/kinds.ts";
import type { InfraConfig } from "../../../infra/program.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { isConflict } from "../../../kube/client/errors.ts";
import { connectPinned, servePinned, type Session as TlsSession } from "../../../link/trust/tls.ts";
import { parseAddress } from "../../../link/wire/ip/address.ts";
import { describe } from "../description.ts";
import { isOwnRefusal, type PeerConnection, Refused } from "../session.ts";
import {
  admit,
  admitCaller,
  type LocalState,
  type RemoteRelay,
  trustedKeys,
  type Verdict,
} from "./admission.ts";
import { Channel, PROTOCOL } from "./channel.ts";
import type { Target } from "./dialer.ts";
import { type Body, Refusal } from "./messages.ts";

const HELLO_TIMEOUT_MS = 10_000;
/** Limits the connections with unknown keys that have yet to show a ticket. The oldest is dropped first. */
const MAX_UNKNOWN_CALLERS = 32;
/** The operator and the other Relays write the same status. */
const CONFLICTS = { tries: 20, gapMs: 100 } as const;

export interface HandshakeOptions {
  readonly api: ApiClient;
  config(): InfraConfig;
  peers(): readonly AeroPeer[];
  /** Calls `sendHello` before anything else is sent, or throws a `Refusal`. */
  accept(peer: AeroPeer, connection: PeerConnection, sendHello: () => void): void;
  /** Called when an incoming connection is refused, or fails. */
  onRefusal(error: unknown): void;
}

/**
 * Handshakes dials and accepts TLS connections with peers' Relays. On each it exchanges `hello` messages, finds the
 * AeroPeer that the other side belongs to, and hands the connection on.
 */
export class Handshakes {
  readonly #options: HandshakeOptions;
  readonly #unknownCallers = new Set<Channel>();
  readonly #closing = new AbortController();
  #server: Server | undefined;

  constructor(options: HandshakeOptions) {
    this.#options = options;
  }

  /** Rejects if the port is taken. */
  async listen(port: number): Promise<void> {
    this.#server = servePinned({
      key: () => this.#options.config().key,
      protocols: [PROTOCOL],
      admits: (_, protocol) => protocol === PROTOCOL,
      onRefusal: (error) => this.#options.onRefusal(new Refusal("Handshake", error.message)),
      onSession: (session) => void this.#answer(session),
    });
    await once(this.#server.listen(port), "listening");
  }

  close(): void {
    this.#closing.abort();
    this.#server?.close();
  }

  /** Resolves with the ID of the Relay that has accepted the connection. */
  async dial(called: AeroPeer, { host, port }: Target): Promise<number> {
    const { key } = this.#options.config();
    const { socket, peerKey } = await connectPinned({
      host,
      port,
      key,
      pinned: trustedKeys(called),
      protocol: PROTOCOL,
    });
    const channel = new Channel(socket);
    return this.#refuseOnFailure(channel, async () => {
      const dialled = parseAddress(socket.remoteAddress ?? host);
      channel.send({ ...this.#hello(called), ticket: called.spec.ticket });
      const remote = { key: peerKey, hello: await readHello(channel) };
      const peer = await this.#record(remote, (local) => {
        const current = local.peers.find(({ metadata }) => metadata.uid === called.metadata.uid);
        if (current && trustedKeys(current).includes(peerKey)) return admit(current, remote, local);
        throw new Refusal("UnknownKey", "The AeroPeer has changed");
      });
      this.#options.accept(peer, { channel, hello: remote.hello, dialled }, () => {});
      return remote.hello.relay;
    });
  }

  async #answer({ socket, peerKey: key }: TlsSession): Promise<void> {
    const channel = new Channel(socket);
    if (!this.#options.peers().some((peer) => trustedKeys(peer).includes(key)))
      this.#unknownCallers.add(channel);
    const [oldest] = this.#unknownCallers.size > MAX_UNKNOWN_CALLERS ? this.#unknownCallers : [];
    if (oldest && this.#unknownCallers.delete(oldest))
      oldest.abort(new Refusal("Busy", "Too many callers with unknown keys are waiting"));
    await this.#refuseOnFailure(channel, async () => {
      const remote = { key, hello: await readHello(channel) };
      const peer = await this.#record(remote, (local) => admitCaller(remote, local));
      this.#options.accept(peer, { channel, hello: remote.hello }, () => channel.send(this.#hello(peer)));
    }).catch(this.#options.onRefusal);
    this.#unknownCallers.delete(channel);
  }

  #hello(peer: AeroPeer): { type: "hello" } & Body<"hello"> {
    const { link, self } = this.#options.config();
    return { type: "hello", relay: self.id, description: describe(link, peer, this.#options.peers()) };
  }

  /** A peer's first admission is written only if the AeroPeer is as it was judged, so a token admits one cluster. */
  async #record({ hello }: RemoteRelay, judge: (local: LocalState) => Verdict): Promise<AeroPeer> {
    const { api, config, peers } = this.#options;
    for (let tries = 1; ; tries++) {
      this.#closing.signal.throwIfAborted();
      const { peer, admission } = judge({
        identity: config().settings.identity,
        peers: peers(),
        now: new Date(),
      });
      if (!admission) return peer;
      const metadata = { resourceVersion: peer.metadata.resourceVersion };
      const status = {
        admission: { ...admission, nonce: admission.nonce ?? null },
        remote: hello.description,
      };
      try {
        return await api.patch(AERO_PEERS, peer.metadata, { metadata, status }, "status");
      } catch (error) {
        if (!isConflict(error) || tries === CONFLICTS.tries) throw error;
        await sleep(CONFLICTS.gapMs);
      }
    }
  }

  async #refuseOnFailure<T>(channel: Channel, greet: () => Promise<T>): Promise<T> {
    try {
      return await greet();
    } catch (error) {
      if (isOwnRefusal(error))
        channel.send({
          type: "refusal",
          relay: this.#options.config().self.id,
          reason: error.reason,
          message: error.message,
        });
      channel.close();
      throw error;
    }
  }
}

async function readHello(channel: Channel): Promise<Body<"hello">> {
  const timer = setTimeout(() => channel.abort(new Error("it sent no hello")), HELLO_TIMEOUT_MS);
  const frame = await channel.next().finally(() => clearTimeout(timer));
  if (!frame) throw new Error("it hung up");
  if (frame.type === "refusal") throw new Refused(frame);
  if (frame.type !== "hello") throw new Refusal("Malformed", "The first message is not a hello");
  return frame;
}
