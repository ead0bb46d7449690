/** Asks an OMNI link's anycast address for the nearest Server: draft-templin-6man-omni-47 §15.2. */
import { randomBytes } from "node:crypto";
import { createSocket } from "node:dgram";
import { setTimeout as sleep } from "node:timers/promises";
import { type Address, type Endpoint, familyOf, formatAddress, formatEndpoint } from "../wire/ip/address.ts";
import {
  buildDiscovery,
  DISCOVERY_RANDOM_BYTES,
  parseDiscoveryAnswer,
} from "../wire/omni/messages/discovery.ts";

const TRIES = 3; // MAX_RTR_SOLICITATIONS, RFC 4861 §10
const GAP_MS = 1_000; // Ours.

/** Rejects if none answers. */
export async function findByAnycast(anycast: Endpoint, signal?: AbortSignal): Promise<Address> {
  const random = randomBytes(DISCOVERY_RANDOM_BYTES);
  const { promise: answered, resolve, reject } = Promise.withResolvers<Address>();
  await using socket = createSocket(`udp${familyOf(anycast.address)}`);
  const fail = (error: Error | null): void => {
    if (error) reject(new Error(`cannot ask UDP ${formatEndpoint(anycast)}: ${error.message}`));
  };
  socket.on("error", fail).on("message", (payload) => {
    const server = parseDiscoveryAnswer(payload, random);
    if (server !== undefined) resolve(server);
  });
  for (let tries = 0; tries < TRIES; tries++) {
    socket.send(buildDiscovery(anycast.address, random), anycast.port, formatAddress(anycast.address), fail);
    const server = await Promise.race([answered, sleep(GAP_MS, undefined, { signal, ref: false })]);
    if (server !== undefined) return server;
  }
  throw new Error(`no Server answers at UDP ${formatEndpoint(anycast)}; the link needs spec.omni.anycast`);
}
