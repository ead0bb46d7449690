import { randomBytes } from "node:crypto";

/** Locally administered and unicast. The first byte differs from `ROUTER_MAC`'s, so the two never meet. */
export function randomMac(): Buffer {
  return Buffer.concat([Buffer.of(0x0a), randomBytes(5)]);
}

export function formatMac(mac: Buffer): string {
  return mac.toString("hex").replaceAll(/(..)\B/g, "$1:");
}

export function parseMac(text: string): Buffer {
  return Buffer.from(text.replaceAll(":", ""), "hex");
}
