import { createHash } from "node:crypto";
import type { Family } from "../wire/ip/address.ts";

/** A host has one holder for each family, so it gets the same prefixes whenever it returns. */
export function hostHolderId(enrolledName: string, family: Family): string {
  return createHash("sha256").update(`${enrolledName}/${family}`).digest("hex").slice(0, 32);
}
