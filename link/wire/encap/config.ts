/** One format of the tunnel family, with its options. api/fields/encapsulation.ts says what each one does. */
import type { Prefix } from "../ip/address.ts";
import { PROTOCOL } from "../ip/ip.ts";

/** Each format's UDP port, and its port for DTLS. 1021 and 1022 are experimental (RFC 4727 §6). */
export const FORMAT_PORTS = {
  "ip-in-ip": {},
  "ip-in-udp": { plain: 1022 },
  "gre-in-udp": { plain: 4754, dtls: 4755 },
  "mpls-in-udp": { plain: 6635, dtls: 6636 },
  gue: { plain: 6080, dtls: 6080 },
  seal: { plain: 1021 },
} as const;

export type FormatName = keyof typeof FORMAT_PORTS;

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

/** Where on a node a format's packets arrive. */
export type ListenerKey = `udp/${number}` | `ip/${number}`;

const COOKIE_BYTES = [8, 16, 32];
const KEY_BYTES = { least: 16, most: 64 } as const;
/** No format takes a longer one. */
export const MAX_SECRET_BYTES = KEY_BYTES.most;

/** Nothing for a format that rides straight on IP. */
export function portOf({ type, port, dtls, seal }: EncapsulationConfig): number | undefined {
  if (type === "ip-in-ip" || seal?.protocolNumber !== undefined) return undefined;
  const usual: { plain?: number; dtls?: number } = FORMAT_PORTS[type];
  return port ?? (dtls ? usual.dtls : usual.plain);
}

export function listenersOf(encapsulation: EncapsulationConfig): ListenerKey[] {
  const [port, protocol] = [portOf(encapsulation), encapsulation.seal?.protocolNumber];
  if (port !== undefined) return [`udp/${port}`];
  return protocol === undefined ? [`ip/${PROTOCOL.ipv4}`, `ip/${PROTOCOL.ipv6}`] : [`ip/${protocol}`];
}

export function parseListenerKey(door: ListenerKey): { readonly isUdp: boolean; readonly number: number } {
  return { isUdp: door.startsWith("udp/"), number: Number(door.slice(door.indexOf("/") + 1)) };
}

/** A session, and GRE's order of packets, each need one path. */
export function hasEntropy(encapsulation: EncapsulationConfig): boolean {
  const { entropy = true, dtls, gre } = encapsulation;
  return entropy && !dtls && !gre?.sequence && portOf(encapsulation) !== undefined;
}

/** Nothing if the format needs no secret, or has one that it can use. */
export function secretProblem({ dtls, gue, seal, secret }: EncapsulationConfig): string | undefined {
  if (!dtls && !gue?.security && !seal?.integrity) return undefined;
  if (!secret) return "is missing";
  const has = `has ${secret.length > MAX_SECRET_BYTES ? `more than ${MAX_SECRET_BYTES}` : secret.length} bytes`;
  if (gue?.security === "cookie")
    return COOKIE_BYTES.includes(secret.length) ? undefined : `${has}, and a cookie has 8, 16 or 32`;
  const { least, most } = KEY_BYTES;
  return secret.length >= least && secret.length <= most
    ? undefined
    : `${has}, and a key has ${least} to ${most}`;
}
