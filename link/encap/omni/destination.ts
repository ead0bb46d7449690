/** The OAL destination checks, reassembles and unwraps what arrives: draft-templin-6man-omni-47 §6.3 to §6.6 and §6.10. */

import type { Datagram } from "../../core/datagram.ts";
import { isControl } from "../../wire/aero/signature.ts";
import type { DropReason } from "../../wire/drop.ts";
import { endpointKey } from "../../wire/ip/address.ts";
import { isMulticast } from "../../wire/ip/multicast-address.ts";
import { type Carrier, MIN_FRAGMENT_BYTES, parseCarrier } from "../../wire/omni/oal/carrier.ts";
import { removeTrailer, TRAILER_BYTES } from "../../wire/omni/oal/checksum.ts";
import { unpack } from "../../wire/omni/oal/oal-packet.ts";
import type { LinkContext, LinkNeighbor, LinkOwner } from "../context.ts";
import type { Decapsulated } from "../encapsulation.ts";
import { Reassembly } from "../reassembly.ts";
import { omniOf } from "./addresses.ts";
import type { ReassemblyLimits } from "./limits.ts";
import { RecentKeys } from "./recent.ts";
import { MissingFragments } from "./retransmission.ts";
import type { Vectors } from "./vectors.ts";

// Ours.
/** For what is in no window: a stranger's RS, or multicast of the underlay. At most 2.3 MiB. */
const MAX_UNSYNCHRONIZED_PACKETS = 256;
const REMEMBERED = { ms: 2_500, packets: 65_536 } as const;
const RESET_GAP_MS = 250;
const MAX_RESET = 4096;

export class OalDestination {
  readonly #context: LinkContext;
  readonly #owner: LinkOwner;
  readonly #vectors: Vectors;
  readonly #limits: ReassemblyLimits;
  /** Two, so that what anyone can send never displaces what only a neighbor can. */
  readonly #synchronized: Reassembly<Carrier>;
  readonly #unsynchronized: Reassembly<Carrier>;
  readonly #missing: MissingFragments;
  readonly #taken = new RecentKeys(REMEMBERED.ms, REMEMBERED.packets);
  readonly #reset = new RecentKeys(RESET_GAP_MS, MAX_RESET);

  constructor(context: LinkContext, owner: LinkOwner, vectors: Vectors, limits: ReassemblyLimits) {
    this.#context = context;
    this.#owner = owner;
    this.#vectors = vectors;
    this.#limits = limits;
    const rules = {
      maxBytes: (): number => limits.own.bytes + TRAILER_BYTES,
      minHoleBytes: MIN_FRAGMENT_BYTES,
    };
    this.#synchronized = new Reassembly(context, rules);
    this.#unsynchronized = new Reassembly(context, { ...rules, maxPackets: MAX_UNSYNCHRONIZED_PACKETS });
    this.#missing = new MissingFragments(context, owner, this.#synchronized);
  }

  receive(datagram: Datagram, bytes: Buffer = datagram.payload, isInner = false): Decapsulated[] {
    const context = this.#context;
    const carrier = parseCarrier(bytes);
    if (carrier.kind === "drop") return this.#drop(carrier.reason);
    const from = context.table.neighborAt(datagram.peer);
    const vector = from && this.#vectors.find(from, carrier);
    const needsVector = carrier.form !== "full" || carrier.index !== undefined;
    if (needsVector && (isInner || !vector)) return isInner ? this.#drop("unsupported") : this.#refuse(from);

    // The kernel numbers all the segments of a packet alike, and never makes copies.
    const isWhole = carrier.offset === 0 && !carrier.more;
    const key = isWhole && carrier.form !== "full" ? undefined : `${from?.id} ${carrier.identification}`;
    if (key && vector && !isWhole && this.#taken.has(context.now, key)) return this.#drop("duplicate");
    const whole = isWhole ? carrier : this.#reassemble(datagram, vector && from, carrier);
    if (!whole) return [];
    const { source = vector?.source ?? 0n, destination = vector?.destination ?? 0n } = whole;
    const { nextHeader, identification, hopLimit } = whole;
    const oal = { source, destination, nextHeader, identification, hopLimit };
    const payload = whole.form === "bulk" ? whole.data : removeTrailer(oal, whole.data);
    if (!payload) return this.#drop("bad_checksum");
    const isNew = (): boolean => !key || !vector || this.#taken.add(context.now, key);

    if (nextHeader === omniOf(context).protocolNumber && vector && !isInner)
      return isNew() ? this.receive(datagram, payload, true) : this.#drop("duplicate");
    const packets = unpack(nextHeader, payload);
    if (!Array.isArray(packets)) return this.#drop(packets.reason);
    // A control message has a signature to vouch for it, and a SYN's Identification may come again.
    const data = packets.filter((packet) => !isControl(packet));
    if ((data.length > 0 || !isWhole) && !isNew()) return this.#drop("duplicate");
    // A window is asked only of a neighbor that has agreed on one. An underlay's group has no one receiver.
    if (!vector && from?.inbound?.length && data.some((packet) => !isMulticast(packet.destination)))
      return this.#refuse(from);
    return packets.map((packet) => [packet, { ...datagram, oal }]);
  }

  /** `from` is set if the fragment is in one of its windows. */
  #reassemble({ peer }: Datagram, from: LinkNeighbor | undefined, carrier: Carrier): Carrier | undefined {
    if (!from) return this.#unsynchronized.add(endpointKey(peer), carrier);
    const whole = this.#synchronized.add(from.id, carrier);
    if (whole) return whole;
    this.#missing.await(from.id, carrier.identification);
    if (carrier.offset === 0 && this.#synchronized.isCongested(from.id)) this.#limits.warn(from.id, carrier);
    return undefined;
  }

  /** An honest neighbor has a vector that we have lost. Told so, it probes, and the answer says the rest. */
  #refuse(from: LinkNeighbor | undefined): Decapsulated[] {
    if (from && this.#reset.add(this.#context.now, from.id)) this.#owner.tell(from.id, { reset: true });
    return this.#drop(from ? "out_of_window" : "unknown_neighbor");
  }

  #drop(reason: DropReason): Decapsulated[] {
    this.#context.drop(reason);
    return [];
  }
}
