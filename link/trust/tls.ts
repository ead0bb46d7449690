/**
 * Pinned TLS is TLS 1.3 in which each side proves an Ed25519 key, and the other decides by that key alone,
 * with no certificate authority. BGP, peering and hosts' profiles use it.
 */
import { constants } from "node:crypto";
import { createServer, type Server, type Socket } from "node:net";
import {
  connect,
  createServer as createTlsServer,
  type SecureContextOptions,
  type TLSSocket,
} from "node:tls";
import { issueCertificate, issuerOf } from "./certificate.ts";
import type { PrivateKey, PublicKeyText } from "./keys.ts";

const HANDSHAKE_TIMEOUT_MS = 10_000;
const MAX_CONNECTIONS = 1024;

export interface Session {
  /** Its owner must handle its `error` event. */
  readonly socket: TLSSocket;
  readonly peerKey: PublicKeyText;
}

export interface ConnectOptions {
  readonly host: string;
  readonly port: number;
  readonly localAddress?: string;
  readonly key: PrivateKey;
  /** The server must hold one of these. */
  readonly pinned: readonly PublicKeyText[];
  /** The ALPN name of what the session will carry. */
  readonly protocol?: string;
  readonly signal?: AbortSignal;
}

export interface ServeOptions {
  /** Asked for each connection, so that the key can rotate. */
  key(): PrivateKey;
  /** The ALPN names on offer. A session's `socket.alpnProtocol` is the one chosen. */
  readonly protocols?: readonly string[];
  /** Whether to take a client that has proven this key. To redeem tokens, take unknown keys too. */
  admits(peerKey: PublicKeyText, protocol: string | undefined): boolean;
  onSession(session: Session): void;
  /** A handshake failed, or its key was not admitted. */
  onRefusal(error: Error): void;
}

/** The other side is there, but is not who it should be. */
export class UntrustedKeyError extends Error {}

/** Resolves once the server has proven a pinned key. A server that does not admit ours then closes the session. */
export function connectPinned(options: ConnectOptions): Promise<Session> {
  const { key, pinned, protocol, ...target } = options;
  const where = `${target.host} port ${target.port}`;
  return new Promise((resolve, reject) => {
    const ALPNProtocols = protocol === undefined ? undefined : [protocol];
    const socket = connect({ ...target, ...contextOf(key), ALPNProtocols, rejectUnauthorized: false });
    const timer = setTimeout(
      () =>
        socket.destroy(new Error(`no TLS handshake with ${where} within ${HANDSHAKE_TIMEOUT_MS / 1000} s`)),
      HANDSHAKE_TIMEOUT_MS,
    );
    socket.once("error", reject);
    socket.once("close", () => clearTimeout(timer));
    socket.once("secureConnect", () => {
      clearTimeout(timer);
      const peerKey = provenKey(socket);
      if (peerKey !== undefined && pinned.includes(peerKey))
        resolve({ socket: socket.setNoDelay(), peerKey });
      else socket.destroy(new UntrustedKeyError(`${where} holds none of the pinned keys`));
    });
  });
}

/** A server that is not yet listening. */
export function servePinned(options: ServeOptions): Server {
  const ALPNProtocols = options.protocols && [...options.protocols];
  const tls = createTlsServer({
    ALPNProtocols,
    requestCert: true,
    rejectUnauthorized: false,
    handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
  });
  tls.on("tlsClientError", (error, socket) => {
    socket.destroy();
    options.onRefusal(error);
  });
  tls.on("secureConnection", (socket) => {
    const peerKey = provenKey(socket);
    if (peerKey !== undefined && options.admits(peerKey, socket.alpnProtocol || undefined))
      return options.onSession({ socket, peerKey });
    options.onRefusal(new UntrustedKeyError(`${socket.remoteAddress} holds no key that is admitted`));
    socket.destroy();
  });

  let current: PrivateKey | undefined;
  const server = createServer({ noDelay: true }, (socket: Socket) => {
    const key = options.key();
    if (key !== current) tls.setSecureContext(contextOf(key));
    current = key;
    tls.emit("connection", socket);
  });
  server.maxConnections = MAX_CONNECTIONS;
  return server;
}

/** No session is resumed, so each one proves its key anew. */
function contextOf(key: PrivateKey): SecureContextOptions {
  return { ...issueCertificate(key), minVersion: "TLSv1.3", secureOptions: constants.SSL_OP_NO_TICKET };
}

/** The handshake has shown that the peer holds the certificate's key. No authority is asked: the pin is the check. */
function provenKey(socket: TLSSocket): PublicKeyText | undefined {
  const certificate = socket.getPeerX509Certificate();
  return certificate && issuerOf(certificate)?.text;
}
