/**
 * An `Adaptation` is what the OMNI Adaptation Layers (OAL) of two neighbors tell each other in an NS or NA.
 * With a handshake like TCP's, they agree on a window of packet Identifications and on a forwarding vector,
 * whose index (the MFVI) replaces the addresses in a compressed header. See §6.6 to §6.8, §12.2.4 and §12.2.5.
 */
import type { FragmentReport, ReassemblyLimit } from "./options/sub-options.ts";
import type { TrafficSelector } from "./options/traffic-selector.ts";

export interface Adaptation {
  /** SYN: the sender's next window starts here. */
  readonly offer?: { readonly initial: number; readonly window: number };
  /** ACK: of a SYN, or of a PNG. */
  readonly acknowledged?: { readonly next: number; readonly window: number };
  /** RST: the receiver sends by a vector that the sender does not have. */
  readonly reset?: boolean;
  readonly ping?: boolean;
  /** A vector has one hop, so its list has two entries: the prober's own MFVI, and the one that it is given. */
  readonly vector?: { readonly job: number; readonly prober: number; readonly given: number };
  /** Ours: the header form with no checksum trailer. A SYN asks for it, and the ACK grants it. */
  readonly bulk?: boolean;
  readonly limits?: readonly ReassemblyLimit[];
  readonly reports?: readonly FragmentReport[];
  /** All of the sender's traffic selectors. Unset: they have not changed. */
  readonly selectors?: readonly TrafficSelector[];
}
