/**
 * An AERO node is a Client, a Server or a Relay on one link. Nodes know each other by node ID, in signatures
 * and in the forwarding table.
 */
import { createHash } from "node:crypto";
import type { Family } from "../ip/address.ts";

export type RoleName = "client" | "server" | "relay";

/** 32 lower-case hex digits. It outlasts any change of address or key, and is unique across links and clusters. */
export type NodeId = string;

export const NODE_ID_BYTES = 16;

/** `name` is the name under which a Client is enrolled, or the numeric ID of a Server or Relay. */
export function nodeId(linkIdentity: string, role: RoleName, name: string | number): NodeId {
  const digest = createHash("sha256").update(`${linkIdentity}/${role}/${name}`).digest();
  return digest.toString("hex", 0, NODE_ID_BYTES);
}

/** A host has one lease holder ID for each family, so it gets the same prefixes whenever it returns. */
export function hostHolderId(enrolledName: string, family: Family): string {
  return createHash("sha256").update(`${enrolledName}/${family}`).digest("hex").slice(0, 32);
}
