/**
 * AERO adds its own fields to DHCPv6 as sub-options of one vendor option. Some are those of
 * draft-templin-aerolink-55 §3.15, and the rest are ours. docs/protocol.md has the layout of ours.
 */

import { aeroAddress, embeddedAddress } from "../aero/aero-address.ts";
import {
  addressBytes,
  type Endpoint,
  familyLength,
  familyOf,
  fullLength,
  type Prefix,
  prefixOf,
  readAddress,
} from "../ip/address.ts";
import {
  buildPreferences,
  type LinkRegistration,
  MAX_PREFERENCES,
  parsePreferences,
} from "../nd/link-preference.ts";
import { buildOption, type Option, uint16, uint32 } from "../tlv.ts";

export const AERO_ENTERPRISE = 45282; // §6

/** ALREP answers a registration. It tells a Client where its Server sees it, and the link's ranges. */
export interface RegistrationReply {
  readonly linkId: number;
  /** Only an OMNI link echoes them. */
  readonly preferences?: LinkRegistration["preferences"];
  /** The Client as the Server saw it. */
  readonly observed: Endpoint;
  /** One that is longer than the format allows is sent as the /56 or /24 that covers it. */
  readonly servicePrefixes: readonly Prefix[];
}

export interface AeroOptions {
  /** ALREQ registers the underlay that carries the message. */
  readonly registration?: LinkRegistration;
  readonly registrationReply?: RegistrationReply;
  /** ALDEL lists the link IDs of underlays that the Client no longer has. */
  readonly deletedLinks?: readonly number[];
  /** Ours: the name under which the proxy Client is enrolled. */
  readonly client?: string;
  /** Ours: the pod that the Client asks for. */
  readonly pod?: { readonly namespace: string; readonly name: string; readonly uid: string };
  /** Ours: the claim that the pod names. */
  readonly claim?: string;
  /** Ours: this Release leaves one Server and keeps the lease. */
  readonly handover?: boolean;
  /** Ours: see `NdOptions.session`. */
  readonly session?: number;
  /** Ours: one for each delegated prefix of the message, in order. */
  readonly generations?: readonly number[];
}

const CODE = {
  registration: 0,
  registrationReply: 1,
  deletedLinks: 2,
  client: 0xff01,
  pod: 0xff02,
  handover: 0xff03,
  session: 0xff04,
  generations: 0xff05,
  claim: 0xff10,
} as const;
const LINK_IDS = 256;
const REPLY_FIXED_BYTES = 20;
const SERVICE_PREFIX_BYTES = 8;
const LONGEST_SERVICE_PREFIX = { 4: 24, 6: 56 } as const;
// Names go into API paths and logs, so only what a Kubernetes name or UID can hold is taken.
const NAME = /^[a-z0-9][a-z0-9.-]{0,252}$/i;

/** Nothing if a known sub-option is malformed. Unknown ones are skipped. */
export function parseAeroOptions(subOptions: readonly Option[]): AeroOptions | undefined {
  const options: AeroOptions = {};
  for (const { code, data } of subOptions) {
    const parsed = parseSubOption(code, data);
    if (!parsed) return undefined;
    Object.assign(options, parsed);
  }
  return options;
}

function parseSubOption(code: number, data: Buffer): AeroOptions | undefined {
  switch (code) {
    case CODE.registration:
      if (data.length < 2 || data.length > 1 + MAX_PREFERENCES) return undefined;
      return { registration: { linkId: data.readUInt8(0), preferences: parsePreferences(data.subarray(1)) } };
    case CODE.registrationReply:
      return parseRegistrationReply(data);
    case CODE.deletedLinks:
      return data.length > 0 && data.length <= LINK_IDS ? { deletedLinks: [...data] } : undefined;
    case CODE.client: {
      const client = data.toString("latin1");
      return NAME.test(client.replace(/^host:/, "")) ? { client } : undefined;
    }
    case CODE.pod: {
      const names = data.toString("latin1").split("/");
      const [namespace = "", name = "", uid = ""] = names;
      return names.length === 3 && names.every((part) => NAME.test(part))
        ? { pod: { namespace, name, uid } }
        : undefined;
    }
    case CODE.claim: {
      const claim = data.toString("latin1");
      return NAME.test(claim) ? { claim } : undefined;
    }
    case CODE.handover:
      return { handover: true };
    case CODE.session:
      return data.length === 4 ? { session: data.readUInt32BE(0) } : undefined;
    case CODE.generations:
      return data.length % 4 === 0
        ? { generations: chunks(data, 4).map((word) => word.readUInt32BE(0)) }
        : undefined;
    default:
      return {};
  }
}

function parseRegistrationReply(data: Buffer): AeroOptions | undefined {
  const list = data.subarray(REPLY_FIXED_BYTES);
  if (data.length < REPLY_FIXED_BYTES || list.length % SERVICE_PREFIX_BYTES !== 0) return undefined;
  const servicePrefixes: Prefix[] = [];
  for (const entry of chunks(list, SERVICE_PREFIX_BYTES)) {
    const address = embeddedAddress(entry.readBigUInt64BE(0) & ~0xffn);
    const length = entry.readUInt8(7);
    if (length > LONGEST_SERVICE_PREFIX[familyOf(address)]) return undefined;
    servicePrefixes.push(prefixOf(address, fullLength(familyOf(address), length)));
  }
  const observed = { port: data.readUInt16BE(2), address: readAddress(data, 4) };
  return { registrationReply: { linkId: data.readUInt8(0), observed, servicePrefixes } };
}

function chunks(bytes: Buffer, size: number): Buffer[] {
  return Array.from({ length: bytes.length / size }, (_, i) => bytes.subarray(i * size, (i + 1) * size));
}

export function buildAeroOptions(options: AeroOptions): Buffer[] {
  const { registration, registrationReply, client, pod, handover, session, generations } = options;
  const parts: Buffer[] = [];
  const add = (code: number, ...body: Buffer[]): number => parts.push(buildOption(code, ...body));
  if (registration) {
    add(CODE.registration, Buffer.from([registration.linkId]), buildPreferences(registration.preferences));
  }
  if (registrationReply) {
    const { linkId, observed, servicePrefixes } = registrationReply;
    const fixed = [Buffer.from([linkId, 0]), uint16(observed.port), addressBytes(observed.address, 6)];
    add(CODE.registrationReply, ...fixed, ...servicePrefixes.map(buildServicePrefix));
  }
  if (options.deletedLinks?.length) add(CODE.deletedLinks, Buffer.from(options.deletedLinks));
  if (client !== undefined) add(CODE.client, Buffer.from(client));
  if (pod) add(CODE.pod, Buffer.from(`${pod.namespace}/${pod.name}/${pod.uid}`));
  if (options.claim !== undefined) add(CODE.claim, Buffer.from(options.claim));
  if (handover) add(CODE.handover);
  if (session !== undefined) add(CODE.session, uint32(session));
  if (generations) add(CODE.generations, ...generations.map(uint32));
  return parts;
}

function buildServicePrefix(prefix: Prefix): Buffer {
  const entry = addressBytes(aeroAddress(prefix.address)).subarray(8);
  entry.writeUInt8(Math.min(familyLength(prefix), LONGEST_SERVICE_PREFIX[familyOf(prefix.address)]), 7);
  return entry;
}
