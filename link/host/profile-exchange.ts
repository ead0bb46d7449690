/**
 * How a host gets its profile: it connects to a Server's TCP port, each proves its key in TLS, and the
 * Server writes one JSON object and closes.
 */
import { once } from "node:events";
import type { Server } from "node:net";
import type { PrivateKey, PublicKeyText } from "../trust/keys.ts";
import { connectPinned, servePinned } from "../trust/tls.ts";
import { type Endpoint, formatAddress } from "../wire/ip/address.ts";
import { type ProfileAnswer, parseProfileAnswer } from "./profile.ts";

const PROTOCOL = "aerolink-host/1";
const MAX_ANSWER_BYTES = 1 << 20;
const TIMEOUT_MS = 5_000;

export interface ProfileService {
  readonly port: number;
  key(): PrivateKey;
  /** For whoever has proven this key, enrolled or not. */
  answer(hostKey: PublicKeyText): ProfileAnswer;
  onFailedHandshake(error: Error): void;
}

/** Rejects if the port is taken. */
export async function serveProfiles(service: ProfileService): Promise<Server> {
  const server = servePinned({
    key: service.key,
    protocols: [PROTOCOL],
    admits: (_, protocol) => protocol === PROTOCOL,
    onRefusal: service.onFailedHandshake,
    onSession({ socket, peerKey }) {
      const timer = setTimeout(() => socket.destroy(), TIMEOUT_MS);
      socket.on("error", () => {}).on("close", () => clearTimeout(timer));
      socket.resume().end(JSON.stringify(service.answer(peerKey)));
    },
  });
  await once(server.listen(service.port), "listening");
  return server;
}

export async function fetchProfile(
  { address, port }: Endpoint,
  key: PrivateKey,
  pinned: readonly PublicKeyText[],
  stop?: AbortSignal,
): Promise<ProfileAnswer> {
  const timeout = AbortSignal.timeout(TIMEOUT_MS);
  const signal = stop ? AbortSignal.any([stop, timeout]) : timeout;
  try {
    const host = formatAddress(address);
    const { socket } = await connectPinned({ host, port, key, pinned, protocol: PROTOCOL, signal });
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of socket as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > MAX_ANSWER_BYTES) throw new Error(`the answer is longer than ${MAX_ANSWER_BYTES} bytes`);
      chunks.push(chunk);
    }
    return parseProfileAnswer(Buffer.concat(chunks).toString());
  } catch (cause) {
    throw timeout.aborted ? new Error(`no answer within ${TIMEOUT_MS / 1000} s`, { cause }) : cause;
  }
}
