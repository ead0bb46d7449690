/** The sockets of the tunnel family: one at each door, and a raw one to send by, since any port may be the source. */

import { type ListenerKey, parseListenerKey } from "../../wire/encap/config.ts";
import type { Frame } from "../../wire/encap/frame.ts";
import { type Address, familyOf } from "../../wire/ip/address.ts";
import { type Arrival, type Departure, type UnderlayDatagram, UnderlaySocket } from "./underlay-socket.ts";

/** With it, the sender writes the IP header. */
const IPPROTO_RAW = 255;
/** The kernel lets any number of raw sockets have one protocol. Within a process, one at a time may. */
const taken = new Set<ListenerKey>();

export class Listeners {
  readonly #onFrame: (frame: Frame, arrival: Arrival) => void;
  readonly #open = new Map<ListenerKey, UnderlaySocket>();
  readonly #troubles = new Map<ListenerKey, string>();
  #sender: UnderlaySocket | undefined;

  constructor(onFrame: (frame: Frame, arrival: Arrival) => void) {
    this.#onFrame = onFrame;
  }

  /** Opens these, which may repeat, and closes the others. One that cannot be opened is tried again at the next call. */
  keep(doors: readonly ListenerKey[]): void {
    this.#troubles.clear();
    for (const [door, socket] of this.#open) {
      if (doors.includes(door)) continue;
      socket.close();
      this.#open.delete(door);
      taken.delete(door);
    }
    for (const door of new Set(doors).difference(this.#open)) {
      try {
        this.#sender ??= rawSocket(IPPROTO_RAW, IPPROTO_RAW, () => {});
        this.#open.set(door, this.#listen(door));
        taken.add(door);
      } catch (error) {
        this.#troubles.set(door, (error as Error).message);
      }
    }
    if (doors.length > 0) return;
    this.#sender?.close();
    this.#sender = undefined;
  }

  /** Why one of these is not open. Nothing if all are. */
  troubleAt(doors: readonly ListenerKey[]): string | undefined {
    return doors.map((door) => this.#troubles.get(door)).find(Boolean);
  }

  /** A whole outer IP packet. Returns false if the kernel did not take it. */
  send(departure: Departure, address: Address, packet: Buffer): boolean {
    const unused = { hopLimit: 1, trafficClass: 0, dontFragment: true };
    return this.#sender?.send(departure, { peer: { address, port: 0 }, payload: packet, ...unused }) === true;
  }

  #listen(door: ListenerKey): UnderlaySocket {
    const { isUdp, number } = parseListenerKey(door);
    const onDatagram = ({ peer, payload, trafficClass }: UnderlayDatagram, arrival: Arrival): void => {
      const { local: destination, fragmentBytes = 0 } = arrival;
      const sourcePort = isUdp ? peer.port : 0;
      this.#onFrame(
        {
          listener: door,
          source: peer.address,
          destination,
          sourcePort,
          trafficClass,
          payload,
          fragmentBytes,
        },
        arrival,
      );
    };
    if (isUdp) return new UnderlaySocket(number, { onDatagram, onError: () => {} });
    if (taken.has(door)) throw new Error(`IP protocol ${number} is in use on this node`);
    return rawSocket(number, number, onDatagram);
  }
}

/** Gives payloads with no IP header, in both families. */
export function rawSocket(
  overIpv4: number,
  overIpv6: number,
  onDatagram: (datagram: UnderlayDatagram, arrival: Arrival) => void,
): UnderlaySocket {
  return new UnderlaySocket(
    { protocols: { 4: overIpv4, 6: overIpv6 } },
    {
      onDatagram(datagram, arrival) {
        const { peer, payload } = datagram;
        const headerBytes = familyOf(peer.address) === 4 ? 4 * ((payload[0] ?? 0) & 0x0f) : 0;
        onDatagram({ ...datagram, payload: payload.subarray(headerBytes) }, arrival);
      },
      onError: () => {},
    },
  );
}
