/**
 * WireGuard answers only keys that it knows, so a node first offers its key, in a signed NS, and gets
 * the other's in an NA. Nothing else is read or sent outside WireGuard.
 */
import { randomInt } from "node:crypto";
import { PREFIX_SOLICITATION_ADDRESS } from "../../wire/aero/aero-address.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { drop } from "../../wire/drop.ts";
import type { NdMessage } from "../../wire/nd/nd.ts";
import type { Signer, Unverified } from "../underlay.ts";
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
export function signKeyOffer(signer: Signer, offer: NdMessage, to: NodeId): Buffer {
  return frame(signer, signer.sign(signer.dialect.build(offer), to));
}

function frame({ dialect }: Signer, signed: Buffer): Buffer {
  return dialect.frame(signed, randomInt(2 ** 32));
}

/** Whether it has the form of an offer or an answer. Nothing is verified. */
export function isKeyOffer({ dialect }: Signer, payload: Buffer): boolean {
  const packet = dialect.classify(payload) === "data" ? undefined : dialect.unframe(payload);
  const message = packet?.kind === "ip" ? dialect.parse(packet) : undefined;
  const isNeighborMessage = message?.kind === "solicitation" || message?.kind === "advertisement";
  return isNeighborMessage && message.options.introduction !== undefined;
}

export function verifyKeyOffer(signer: Signer, payload: Buffer): KeyOffer | Unverified {
  const { dialect } = signer;
  const packet = dialect.unframe(payload);
  if (packet.kind === "drop" || dialect.removeSignature(packet).kind === "tagged") return drop("unencrypted");
  // The signer must not take note of any other message, nor answer it.
  const message = dialect.parse(packet);
  const isNotice = message?.kind === "advertisement" && !message.solicited;
  const isNeighborMessage = message?.kind === "solicitation" || message?.kind === "advertisement";
  if (!isNeighborMessage || !(message.options.introduction || isNotice)) return drop("unencrypted");

  const verdict = signer.verify(packet);
  if (verdict.kind === "drop") return { ...verdict, notice: verdict.notice && frame(signer, verdict.notice) };
  if (verdict.kind === "noted") return verdict;
  if (!verdict.proven || verdict.sender === undefined) return drop("unsigned");
  const signed = dialect.parse(verdict.packet);
  const introduction = signed?.kind === message.kind ? signed.options.introduction : undefined;
  if (!introduction) return drop("unencrypted");
  const [contact, ...others] = parseIntroduction(introduction) ?? [];
  if (!contact || others.length > 0) return drop("malformed");
  return { kind: message.kind === "solicitation" ? "offer" : "answer", sender: verdict.sender, contact };
}
