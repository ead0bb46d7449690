/**
 * WireGuard answers only keys that it knows, so a station first offers its key, in a signed NS, and gets
 * the other's in an NA. Nothing else is read or sent outside WireGuard.
 */
import { randomInt } from "node:crypto";
import type { Authenticator, Noted, Refused } from "../../protocol/auth/authenticator.ts";
import { PREFIX_SOLICITATION_ADDRESS } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { drop } from "../../wire/drop.ts";
import type { NdMessage } from "../../wire/nd/nd.ts";
import { buildIntroduction, type Contact, parseIntroduction } from "./introduction.ts";

export interface KeyOffer {
  readonly kind: "offer" | "answer";
  readonly sender: NodeId;
  readonly contact: Contact;
}

const ADDRESSES = {
  source: PREFIX_SOLICITATION_ADDRESS,
  destination: PREFIX_SOLICITATION_ADDRESS,
  target: PREFIX_SOLICITATION_ADDRESS,
};

export function keyOffer(kind: KeyOffer["kind"], contact: Contact): NdMessage {
  const common = { ...ADDRESSES, options: { introduction: buildIntroduction([contact]) } };
  return kind === "offer"
    ? { kind: "solicitation", ...common }
    : { kind: "advertisement", solicited: true, ...common };
}

/** A whole UDP payload. */
export function signKeyOffer(authenticator: Authenticator, offer: NdMessage, to: NodeId): Buffer {
  return frame(authenticator, authenticator.sign(authenticator.dialect.build(offer), to));
}

function frame({ dialect }: Authenticator, sealed: Buffer): Buffer {
  return dialect.frame(sealed, randomInt(2 ** 32));
}

export function openKeyOffer(authenticator: Authenticator, payload: Buffer): KeyOffer | Refused | Noted {
  const { dialect } = authenticator;
  const packet = dialect.unframe(payload);
  if (packet.kind === "drop") return drop("unencrypted");
  // The authenticator must not take note of any other message, nor answer it.
  const message = dialect.parse(packet);
  const isNotice = message?.kind === "advertisement" && !message.solicited;
  const isNeighborMessage = message?.kind === "solicitation" || message?.kind === "advertisement";
  if (!isNeighborMessage || !(message.options.introduction || isNotice)) return drop("unencrypted");

  const opened = authenticator.verify(packet);
  if (opened.kind === "drop")
    return { ...opened, notice: opened.notice && frame(authenticator, opened.notice) };
  if (opened.kind === "noted") return opened;
  if (!opened.proven || opened.sender === undefined) return drop("unsigned");
  const signed = dialect.parse(opened.packet);
  const introduction = signed?.kind === message.kind ? signed.options.introduction : undefined;
  if (!introduction) return drop("unencrypted");
  const [contact, ...others] = parseIntroduction(introduction) ?? [];
  if (!contact || others.length > 0) return drop("malformed");
  return { kind: message.kind === "solicitation" ? "offer" : "answer", sender: opened.sender, contact };
}
