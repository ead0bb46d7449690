/** This file says what a link's stage of encryption means for its roles. The operator moves the stage. */
import type { EncryptionStage } from "../../api/fields/encryption.ts";
import type { AeroLink } from "../../api/kinds.ts";
import type { EncryptionMode } from "../../link/wire/wireguard-addressing.ts";

const MODES: Readonly<Record<EncryptionStage, EncryptionMode>> = {
  Off: "none",
  Preparing: "none",
  Accepting: "accepted",
  Preferring: "preferred",
  Enforcing: "wireguard",
  On: "wireguard",
};

/** A link that is new or restored has no stage, nor has one under an operator of release 0.1.0. Its spec then holds at once. */
export function encryptionStage({ spec, status }: AeroLink): EncryptionStage {
  return status?.encryption?.stage ?? (spec.encryption === "wireguard" ? "On" : "Off");
}

export function encryptionMode(link: AeroLink): EncryptionMode {
  return MODES[encryptionStage(link)];
}

/** Whether the link needs WireGuard's ports and capabilities, now or at a stage to come. */
export function needsWireGuard(link: AeroLink): boolean {
  return link.spec.encryption === "wireguard" || encryptionMode(link) !== "none";
}

export function isSwitching(stage: EncryptionStage): boolean {
  return stage !== "Off" && stage !== "On";
}
