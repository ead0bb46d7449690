/** A host has no fixed underlay address. It uses whichever source address its routes choose at the moment. */
import { createSocket } from "node:dgram";
import { once } from "node:events";
import {
  type Address,
  contains,
  type Endpoint,
  FAMILIES,
  familyOf,
  formatAddress,
  type Prefix,
  parseAddress,
} from "../wire/ip/address.ts";

/** Returns, for each family, the source address toward the first peer for which that lies outside `overlay`. */
export async function sourceAddresses(
  peers: readonly Endpoint[],
  overlay: readonly Prefix[],
): Promise<Address[]> {
  const found: Address[] = [];
  for (const family of FAMILIES) {
    for (const peer of peers.filter(({ address }) => familyOf(address) === family)) {
      const source = await sourceToward(peer);
      if (source === undefined || overlay.some((prefix) => contains(prefix, source))) continue;
      found.push(source);
      break;
    }
  }
  return found;
}

/** Connecting a UDP socket sends nothing. */
async function sourceToward({ address, port }: Endpoint): Promise<Address | undefined> {
  const socket = createSocket(familyOf(address) === 4 ? "udp4" : "udp6");
  try {
    socket.connect(port, formatAddress(address));
    await once(socket, "connect");
    return parseAddress(socket.address().address);
  } catch {
    return undefined; // No route, or only a link-local source.
  } finally {
    socket.close();
  }
}
