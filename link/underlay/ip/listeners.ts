/**
 * Listeners are the sockets of the tunnel formats: one for each UDP port or IP protocol that a format arrives at. They
 * send by one raw socket, since any port may be the source.
 */

import type { Datagram, ListenerInfo, Send } from "../../core/datagram.ts";
import { type ListenerKey, parseListenerKey } from "../../wire/encap/config.ts";
import { familyOf } from "../../wire/ip/address.ts";
import { type Arrival, type Departure, type UnderlayDatagram, UnderlaySocket } from "./underlay-socket.ts";

/** With it, the sender writes the IP header. */
const IPPROTO_RAW = 255;
/** The kernel lets any number of raw sockets have one protocol. Within a process, one at a time may. */
const taken = new Set<ListenerKey>();

export interface ListenerDatagram extends Omit<Datagram, "underlay"> {
  readonly listener: ListenerInfo;
}

export class Listeners {
  readonly #onDatagram: (datagram: ListenerDatagram, arrival: Arrival) => void;
  readonly #open = new Map<ListenerKey, UnderlaySocket>();
  readonly #problems = new Map<ListenerKey, string>();
  #sender: UnderlaySocket | undefined;

  constructor(onDatagram: (datagram: ListenerDatagram, arrival: Arrival) => void) {
    this.#onDatagram = onDatagram;
  }

  /** Opens these, which may repeat, and closes the others. One that cannot be opened is tried again at the next call. */
  keep(keys: readonly ListenerKey[]): void {
    this.#problems.clear();
    for (const [key, socket] of this.#open) {
      if (keys.includes(key)) continue;
      socket.close();
      this.#open.delete(key);
      taken.delete(key);
    }
    for (const key of new Set(keys).difference(this.#open)) {
      try {
        this.#sender ??= rawSocket(IPPROTO_RAW, IPPROTO_RAW, () => {});
        this.#open.set(key, this.#listen(key));
        taken.add(key);
      } catch (error) {
        this.#problems.set(key, (error as Error).message);
      }
    }
    if (keys.length > 0) return;
    this.#sender?.close();
    this.#sender = undefined;
  }

  /** Why one of these is not open. Nothing if all are. */
  problemAt(keys: readonly ListenerKey[]): string | undefined {
    return keys.map((key) => this.#problems.get(key)).find(Boolean);
  }

  /** For an effect that is `raw`. Returns false if the kernel did not take it. */
  send(departure: Departure, { peer: { address }, payload }: Send): boolean {
    const unused = { hopLimit: 1, trafficClass: 0, dontFragment: true };
    return this.#sender?.send(departure, { peer: { address, port: 0 }, payload, ...unused }) === true;
  }

  #listen(key: ListenerKey): UnderlaySocket {
    const { isUdp, number } = parseListenerKey(key);
    const onDatagram = (
      { peer: from, payload, hopLimit, trafficClass }: UnderlayDatagram,
      arrival: Arrival,
    ): void => {
      const { local, fragmentBytes = 0 } = arrival;
      const peer = isUdp ? from : { address: from.address, port: 0 };
      this.#onDatagram(
        { peer, payload, hopLimit, trafficClass, listener: { key, local, fragmentBytes } },
        arrival,
      );
    };
    if (isUdp) return new UnderlaySocket(number, { onDatagram, onError: () => {} });
    if (taken.has(key)) throw new Error(`IP protocol ${number} is in use on this node`);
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
