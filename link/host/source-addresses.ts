/** A host has no fixed address: it uses whichever its routes choose just now. */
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

/** For each family, the source of the way to the first of the peers that has one outside `overlay`. */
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
