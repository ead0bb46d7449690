/** These are the messages that two clusters' Relays exchange beside BGP. docs/peering.md describes the protocol. */
import Type, { type Static } from "typebox";
import { clusterName, identity, PeerDescription } from "../../../api/fields/peer-description.ts";
import { MAX_INFRA_ID } from "../../../api/names.ts";
import { DOCUMENT_FIELDS } from "../../../api/resources/aero-document.ts";
import { Ticket } from "../../../api/resources/aero-peer.ts";
import { parseAddress, parsePrefix } from "../../../link/wire/ip/address.ts";
import { inField, parserOf } from "../../../link/wire/schema.ts";

const relay = Type.Integer({ minimum: 1, maximum: MAX_INFRA_ID });
const { topic, key, content } = DOCUMENT_FIELDS;
const origin = Type.Object({ identity: identity("Of its link."), name: clusterName("Its name.") });

const SCHEMAS = {
  hello: Type.Object({ relay, description: PeerDescription, ticket: Type.Optional(Ticket) }),
  refusal: Type.Object({
    relay,
    reason: Type.String({ pattern: "^[A-Za-z]{1,64}$" }),
    message: Type.String({ maxLength: 512 }),
  }),
  describe: Type.Object({ description: PeerDescription }),
  subscribe: Type.Object({}),
  document: Type.Object({ origin, topic, key, content }),
  withdraw: Type.Object({ origin, topic, key }),
  synced: Type.Object({}),
};

export type Body<Kind extends keyof typeof SCHEMAS> = Static<(typeof SCHEMAS)[Kind]>;
export type Message = {
  [Kind in keyof typeof SCHEMAS]: { readonly type: Kind } & Body<Kind>;
}[keyof typeof SCHEMAS];

/** A Refusal says why two Relays have no session, with the reason and message for the AeroPeer's condition. */
export class Refusal extends Error {
  readonly reason: string;

  constructor(reason: string, message: string) {
    super(message);
    this.reason = reason;
  }
}

const PARSERS = new Map(
  Object.entries(SCHEMAS).map(([type, schema]) => [type, parserOf(schema, { removeAdditional: "all" })]),
);

/** A newer Relay's types and fields are left out. Throws an error that names what is wrong. */
export function parseMessage(bytes: Buffer): Message | undefined {
  const { type, ...body } = JSON.parse(bytes.toString());
  const parse = PARSERS.get(type);
  if (!parse) return undefined;
  const message = { type, ...inField(type, () => parse(body)) } as Message;
  if ("description" in message) inField("description", () => checkDescription(message.description));
  return message;
}

function checkDescription({ prefixes, acceptedPrefixes, beyond, relays }: PeerDescription): void {
  [...prefixes, ...acceptedPrefixes, ...beyond.flatMap((cluster) => cluster.prefixes)].forEach(parsePrefix);
  relays
    .flatMap(({ addresses, publicAddresses = [] }) => [...addresses, ...publicAddresses])
    .forEach(parseAddress);
  if (new Set(relays.map(({ id }) => id)).size < relays.length)
    throw new RangeError("two Relays have one ID");
}
