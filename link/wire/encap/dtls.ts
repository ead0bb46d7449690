/** What we need to know of DTLS (RFC 6347), which OpenSSL speaks for us. */

/** A record's header, and the most that the ciphers in datapath/native/dtls.c add. */
export const DTLS_OVERHEAD = 13 + 24;

const RECORD = { handshake: 22, data: 23, headerBytes: 13 } as const;
const CLIENT_HELLO = 1;
const RANDOM_AT = 27;
const RANDOM_BYTES = 32;

/** One end of a DTLS association, which does no I/O. */
export interface DtlsEngine {
  /** Takes a datagram, or with none only minds its timers. Returns the data that came of it, or nothing if it has failed. */
  receive(datagram?: Buffer): Buffer[] | undefined;
  send(data: Buffer): void;
  /** The datagrams that are waiting to go. */
  take(): Buffer[];
  readonly isReady: boolean;
}

export function isDataRecord(datagram: Buffer): boolean {
  return datagram[0] === RECORD.data;
}

/** Nothing for any datagram but a ClientHello of epoch 0. */
export function randomOfHello(datagram: Buffer): Buffer | undefined {
  const end = RANDOM_AT + RANDOM_BYTES;
  const isHello =
    datagram.length >= end &&
    datagram[0] === RECORD.handshake &&
    datagram[RECORD.headerBytes] === CLIENT_HELLO;
  return isHello && datagram.readUInt16BE(3) === 0 ? datagram.subarray(RANDOM_AT, end) : undefined;
}
