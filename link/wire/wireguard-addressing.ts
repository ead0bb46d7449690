/** These are the addresses, ports and device names of an encrypted link. Each follows from what neighbors already know. */
import { createHash } from "node:crypto";
import type { NodeId } from "./aero/identity.ts";
import { type Address, contains, type Family, familyOf, type Prefix, parsePrefix } from "./ip/address.ts";

/** Holds every node's addresses inside WireGuard. None of them appears on the underlay. */
export const INNER_PREFIX: Prefix = parsePrefix("fdae:7767::/32");

/**
 * Which paths a role has. "none" has only plain ones, and "wireguard" only encrypted ones. The two modes between
 * have both: "accepted" sends by the plain ones where they work, and "preferred" by the encrypted ones.
 */
export type EncryptionMode = "none" | "accepted" | "preferred" | "wireguard";

/** The outer IP and UDP headers, and WireGuard's own header and tag. */
export const WIREGUARD_OVERHEAD = { 4: 60, 6: 80 } as const;

/** Where wireguard-go listens and `wg` looks. Both have it compiled in. */
export const WIREGUARD_FOLDER = "/var/run/wireguard";

const DIGEST_BYTES = 11;
const PORT_OFFSET = 5;
/** A device listens on every address, so a second one needs another port, and the link's block has no more. */
const PORTS_BETWEEN_UNDERLAYS = 1_000;

/** The prefix, 88 bits of a digest of the node ID, and the node's link ID for the underlay. */
export function innerAddress(node: NodeId, underlay: number): Address {
  const digest = createHash("sha256").update(node).digest().toString("hex", 0, DIGEST_BYTES);
  return INNER_PREFIX.address | (BigInt(`0x${digest}`) << 8n) | BigInt(underlay);
}

/** A path is encrypted if it leads to such an address. */
export function isInnerAddress(address: Address): boolean {
  return contains(INNER_PREFIX, address);
}

/** The two ends of a path have addresses of one scope: of one family on the IP network, or inside WireGuard. */
export function scopeOf(address: Address): Family | "wireguard" {
  return isInnerAddress(address) ? "wireguard" : familyOf(address);
}

export function wireGuardPort(rolePort: number, underlay: number): number {
  return rolePort + PORT_OFFSET + underlay * PORTS_BETWEEN_UNDERLAYS;
}

/** The WireGuard ports of a link's Servers, agents and Relays on one underlay. */
export function wireGuardPorts(
  { server, relay }: { readonly server: number; readonly relay: number },
  underlay: number,
): { readonly first: number; readonly count: number } {
  return { first: wireGuardPort(server, underlay), count: relay - server + 1 };
}

/** No other device on the node can have the port. A name that began with "aero" would be taken for a pod's. */
export function deviceName(port: number): string {
  return `wg-aero${port}`;
}

/** The pipe by which a node's roles ask the link's WireGuard pod for a device. */
export function requestPipe(link: string): string {
  return `${WIREGUARD_FOLDER}/${link}.requests`;
}

export function isDeviceName(name: string): boolean {
  return /^wg-aero\d+$/.test(name);
}
