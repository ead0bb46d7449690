/**
 * An `Authenticator` proves the control messages that a node sends, and verifies those that it receives. It uses a
 * MAC where it has a security association with the other node, and otherwise a signature.
 */

import type { EncapsulationEnvironment } from "../../encap/context.ts";
import type { Keyring, OwnKeys } from "../../trust/keyring.ts";
import type { ControlMessage } from "../../wire/aero/control.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import { buildAgreement, parseAgreement } from "../../wire/aero/mac.ts";
import { isFromServer } from "../../wire/dhcp/dhcpv6.ts";
import { AERO_DIALECT, type Dialect, type Sender } from "../../wire/dialect.ts";
import { drop } from "../../wire/drop.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import type { Advertisement, Solicitation } from "../../wire/nd/nd.ts";
import { Correspondents } from "./correspondents.ts";
import { Macs } from "./macs.ts";
import { Signatures } from "./signatures.ts";
import type { Accepted, Verdict } from "./verdict.ts";

export class Authenticator {
  readonly #keyring: Keyring;
  readonly #dialect: () => Dialect;
  readonly #peers: Correspondents;
  readonly #signatures: Signatures;
  readonly #macs: Macs;

  constructor(
    keyring: Keyring,
    environment: EncapsulationEnvironment,
    dialect = (): Dialect => AERO_DIALECT,
  ) {
    this.#keyring = keyring;
    this.#dialect = dialect;
    this.#peers = new Correspondents(keyring, environment);
    this.#signatures = new Signatures(keyring, this.#peers, dialect);
    this.#macs = new Macs(this.#peers, this.#signatures, dialect);
  }

  /** How the link writes its messages. */
  get dialect(): Dialect {
    return this.#dialect();
  }

  sign(packet: Buffer, to: NodeId): Buffer {
    return this.#signatures.sign(packet, to);
  }

  /** Builds a message, with a MAC or a signature. `probeBytes` is as for `Dialect.build`. */
  write(message: ControlMessage, to: NodeId, sender: Sender, probeBytes?: number): Buffer {
    const { dialect } = this;
    const own = this.#keysForAgreement();
    if (!own || !this.knows(to)) return this.sign(dialect.build(message, sender, probeBytes), to);

    const timestamp = this.#peers.readClock();
    const { elapsed } = this.#peers;
    const { associations } = this.#peers.use(to);
    const association = associations.choose(elapsed, own, isQuestion(message));
    if (association && !this.#macs.whyDistrusted(association))
      return this.#macs.add(dialect.build(message, sender, probeBytes, "mac"), association, timestamp);
    if (association) associations.retire();
    if (!isProbeOrAnswer(message)) return this.sign(dialect.build(message, sender, probeBytes), to);
    const step = associations.nextStep(elapsed, own);
    const options = { ...message.options, agreement: step && buildAgreement(step) };
    return this.sign(dialect.build({ ...message, options }, sender, probeBytes), to);
  }

  /** For a packet of which `isControl` holds. */
  verify(packet: IpPacket): Verdict {
    const opened = this.dialect.removeSignature(packet);
    switch (opened.kind) {
      case "drop":
        return opened;
      case "signed":
        return this.#signatures.verify(opened);
      case "tagged":
        return this.#macs.verify(opened, packet.bytes.length);
      case "unsigned":
        return this.#keyring.mode === "required"
          ? drop("unsigned")
          : { kind: "accepted", sender: undefined, proven: false, packet };
    }
  }

  /** Takes the step of a key agreement from a message that `verify` has accepted, if it has one. */
  agree({ signatory }: Accepted, message: ControlMessage): void {
    const own = this.#keysForAgreement();
    const bytes = isProbeOrAnswer(message) ? message.options.agreement : undefined;
    const step = bytes && parseAgreement(bytes);
    if (own && signatory && step)
      this.#peers.use(signatory.id).associations.takeStep(this.#peers.elapsed, own, signatory, step);
  }

  /** Returns the credential that a Server writes into its Client's Predirect or Redirect. */
  credentialOf(id: NodeId): Buffer | undefined {
    return this.#peers.credentialOf(id);
  }

  /** Records a direct neighbor's keys from the credential that its Server wrote. */
  vouch(id: NodeId, credential: Buffer): void {
    this.#peers.vouch(id, credential);
  }

  forget(id: NodeId): void {
    this.#peers.forgetCredential(id);
  }

  knows(id: NodeId): boolean {
    return this.#peers.keysOf(id) !== undefined;
  }

  isRevoked(id: NodeId): boolean {
    return this.#peers.isRevoked(this.#peers.keysOf(id) ?? {});
  }

  /** How far a node's clock was ahead of ours, at the last message that showed it. */
  clockOffsetMs(id: NodeId): number | undefined {
    return this.#peers.get(id)?.clockOffsetMs;
  }

  /** In the other modes a receiver takes a message that it cannot check, and needs the block to name its sender. */
  #keysForAgreement(): OwnKeys | undefined {
    return this.#keyring.mode === "required" ? this.#keyring.own : undefined;
  }
}

function isQuestion(message: ControlMessage): boolean {
  return message.kind === "solicitation" || (message.kind === "dhcp" && !isFromServer(message.type));
}

function isProbeOrAnswer(message: ControlMessage): message is Solicitation | Advertisement {
  return message.kind === "solicitation" || (message.kind === "advertisement" && message.solicited);
}
