/** The `encapsulation` of an AeroLink or AeroTunnel, parsed. api/fields/encapsulation.ts says what each option does. */
import type { Prefix } from "../ip/address.ts";

/** The values of `encapsulation.type` that name a tunnel format. link/encap/table.ts has a row for each. */
export const FORMAT_NAMES = ["ip-in-ip", "ip-in-udp", "gre-in-udp", "mpls-in-udp", "gue", "seal"] as const;

export type FormatName = (typeof FORMAT_NAMES)[number];

/** A form is a way in which `auto` sends direct data faster than in the link's own encapsulation. The fastest is first. */
export const FORMS = ["plain", "vxlan"] as const;

export type Form = (typeof FORMS)[number];

/** What `aeroctl` calls them. */
export const FORM_NAMES: Readonly<Record<Form, string>> = { plain: "no tunnel", vxlan: "vxlan" };

export interface EncapsulationConfig {
  readonly type: FormatName;
  readonly port?: number;
  readonly entropy?: boolean;
  readonly udpChecksum?: boolean;
  readonly dtls?: boolean;
  readonly fragmentation?: "header" | "inner";
  readonly secret?: Buffer;
  readonly gre?: GreOptions;
  readonly mpls?: MplsOptions;
  readonly gue?: GueOptions;
  readonly seal?: SealOptions;
}

export interface GreOptions {
  readonly key?: number;
  readonly sequence?: boolean;
  readonly checksum?: boolean;
}

export interface MplsOptions {
  readonly labels?: readonly number[];
  readonly inboundLabels?: readonly number[];
  readonly routes?: readonly { readonly prefix: Prefix; readonly labels: readonly number[] }[];
}

export interface GueOptions {
  readonly group?: number;
  readonly security?: "cookie" | "hmac";
  readonly keyId?: number;
  readonly remoteChecksum?: boolean;
  readonly checksum?: boolean;
  readonly natChecksum?: boolean;
  readonly crc?: "crc16" | "crc32";
}

export interface SealOptions {
  readonly integrity?: boolean;
  readonly protocolNumber?: number;
}

/** The UDP port or the IP protocol at which a format's packets arrive. */
export type ListenerKey = `udp/${number}` | `ip/${number}`;

/** No format takes a longer secret. */
export const MAX_SECRET_BYTES = 64;

export function parseListenerKey(key: ListenerKey): { readonly isUdp: boolean; readonly number: number } {
  return { isUdp: key.startsWith("udp/"), number: Number(key.slice(key.indexOf("/") + 1)) };
}
