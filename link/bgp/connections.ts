/**
 * These connections carry BGP from a link's Servers to its Relays. Both ends prove the link's key in TLS.
 * An address only says which Server is calling, since any pod on that Server's node is masqueraded to it.
 */
import { once } from "node:events";
import { connect, createServer, type Server, type Socket } from "node:net";
import type { PublicKeyText } from "../trust/keys.ts";
import type { LinkKeys } from "../trust/link-trust.ts";
import { connectPinned, servePinned } from "../trust/tls.ts";
import { type Address, formatAddress, parseAddress } from "../wire/ip/address.ts";
import type { Peering } from "./peering.ts";

export const BGP_PROTOCOL = "aerolink-bgp/1";
/** Limits the unfinished TLS handshakes from one Server's address. The oldest is dropped first. */
const MAX_HANDSHAKES_PER_SERVER = 8;
const CONNECT_TIMEOUT_MS = 10_000;

export interface Connection {
  readonly peering: Peering;
  /** Its errors are handled, and show as its `close` event. */
  readonly socket: Socket;
  /** The key that the other end proved. Unset if the peering is plain. */
  readonly peerKey?: PublicKeyText;
}

export interface ListenOptions {
  readonly port: number;
  keys(): LinkKeys;
  /** The session that is wanted with the Server at this address, if any. */
  peeringAt(address: Address): Peering | undefined;
  onConnection(connection: Connection): void;
  onRefusal(error: Error): void;
}

/** The signal ends the attempt, or the connection. */
export async function dialRelay(
  peering: Peering,
  port: number,
  keys: LinkKeys,
  signal: AbortSignal,
): Promise<Connection> {
  const ends = {
    host: formatAddress(peering.remote),
    port,
    localAddress: formatAddress(peering.local),
    signal,
  };
  if (peering.plain) {
    const socket = ignoringErrors(connect({ ...ends, noDelay: true }));
    await once(socket, "connect", { signal: AbortSignal.timeout(CONNECT_TIMEOUT_MS) }).catch((error) => {
      socket.destroy();
      throw error;
    });
    return { peering, socket };
  }
  const trust = { key: keys.own, pinned: keys.accepted, protocol: BGP_PROTOCOL };
  const { socket, peerKey } = await connectPinned({ ...ends, ...trust });
  return { peering, socket: ignoringErrors(socket), peerKey };
}

/** Listens on every address of the node. Rejects if the port is taken. */
export async function listenForServers(options: ListenOptions): Promise<Server> {
  const peeringOf = ({ remoteAddress }: Socket): Peering | undefined =>
    remoteAddress === undefined
      ? undefined
      : options.peeringAt(parseAddress(remoteAddress.replace(/%.*/, "")));
  /** By Server id, the oldest first. */
  const handshakes = new Map<number, Socket[]>();
  const tls = servePinned({
    key: () => options.keys().own,
    protocols: [BGP_PROTOCOL],
    admits: (key, protocol) => protocol === BGP_PROTOCOL && options.keys().accepted.includes(key),
    onRefusal: options.onRefusal,
    onSession({ socket, peerKey }) {
      const peering = peeringOf(ignoringErrors(socket));
      if (!peering) return void socket.destroy();
      const others = handshakes.get(peering.id)?.filter(({ remotePort }) => remotePort !== socket.remotePort);
      handshakes.set(peering.id, others ?? []);
      options.onConnection({ peering, socket, peerKey });
    },
  });
  const server = createServer({ noDelay: true }, (socket) => {
    const peering = peeringOf(ignoringErrors(socket));
    if (!peering) {
      options.onRefusal(new Error(`no session is wanted with ${socket.remoteAddress}`));
      return void socket.destroy();
    }
    if (peering.plain) return options.onConnection({ peering, socket });
    const waiting = [...(handshakes.get(peering.id) ?? []).filter(({ destroyed }) => !destroyed), socket];
    if (waiting.length > MAX_HANDSHAKES_PER_SERVER) waiting.shift()?.destroy();
    handshakes.set(peering.id, waiting);
    tls.emit("connection", socket);
  });
  await once(server.listen(options.port), "listening");
  return server;
}

function ignoringErrors<T extends Socket>(socket: T): T {
  return socket.on("error", () => {});
}
