import type { Duplex } from "node:stream";
import { messageOf } from "../../../process/errors.ts";
import { type Message, parseMessage, Refusal } from "./messages.ts";

export const PROTOCOL = "aerolink-peer/1";
const KINDS = { bgp: 0, message: 1 } as const;
const HEADER_BYTES = 4;
/** The longest document fits, with every character escaped. */
export const MAX_FRAME_BYTES = 2 << 20;
const MAX_BACKLOG_BYTES = 16 << 20;
/** A closing connection has this long to send its last message. */
const LINGER_MS = 2_000;

export type Frame = Message | { readonly type: "bgp"; readonly bytes: Buffer };

/**
 * A Channel carries frames on a TLS connection with a peer's Relay. A frame is a byte for its kind, three for its
 * length, and then either BGP's bytes or a JSON message.
 */
export class Channel {
  readonly #socket: Duplex;
  readonly #frames: AsyncGenerator<Frame, undefined>;

  constructor(socket: Duplex) {
    // `next` reports a failure.
    this.#socket = socket.on("error", () => {});
    this.#frames = this.#read();
  }

  get isCongested(): boolean {
    return this.#socket.writableNeedDrain;
  }

  onDrain(listener: () => void): void {
    this.#socket.on("drain", listener);
  }

  /** Resolves with nothing once the other side has hung up. Rejects with a `Refusal` if it sends what it may not. */
  async next(): Promise<Frame | undefined> {
    return (await this.#frames.next()).value;
  }

  send(frame: Frame): void {
    if (!this.#socket.writable) return;
    const body = frame.type === "bgp" ? frame.bytes : Buffer.from(JSON.stringify(frame));
    const header = Buffer.of(frame.type === "bgp" ? KINDS.bgp : KINDS.message, 0, 0, 0);
    header.writeUIntBE(body.length, 1, 3);
    this.#socket.write(Buffer.concat([header, body]));
    if (this.#socket.writableLength > MAX_BACKLOG_BYTES)
      this.abort(new Error("the other side does not read"));
  }

  /** Closes once what has been sent is written. */
  close(): void {
    this.#socket.end();
    setTimeout(() => this.#socket.destroy(), LINGER_MS).unref();
  }

  /** `next` rejects with the cause. */
  abort(cause: Error): void {
    this.#socket.destroy(cause);
  }

  async *#read(): AsyncGenerator<Frame, undefined> {
    let [chunks, size, needed] = [[] as Buffer[], 0, HEADER_BYTES];
    for await (const chunk of this.#socket.iterator({ destroyOnReturn: false })) {
      chunks.push(chunk);
      size += chunk.length;
      if (size < needed) continue;
      let bytes = Buffer.concat(chunks);
      for (needed = frameLength(bytes); bytes.length >= needed; needed = frameLength(bytes)) {
        const frame = parseFrame(bytes.readUInt8(0), bytes.subarray(HEADER_BYTES, needed));
        bytes = bytes.subarray(needed);
        if (frame) yield frame;
      }
      [chunks, size] = [[bytes], bytes.length];
    }
    return undefined;
  }
}

/** Returns the frame's length with its header, or only the header's if that is incomplete. */
export function frameLength(bytes: Buffer): number {
  const length = bytes.length < HEADER_BYTES ? 0 : bytes.readUIntBE(1, 3);
  if (length > MAX_FRAME_BYTES)
    throw new Refusal("Malformed", `A frame is longer than ${MAX_FRAME_BYTES} bytes`);
  return HEADER_BYTES + length;
}

export function parseFrame(kind: number, bytes: Buffer): Frame | undefined {
  if (kind === KINDS.bgp) return { type: "bgp", bytes };
  try {
    return kind === KINDS.message ? parseMessage(bytes) : undefined;
  } catch (error) {
    throw new Refusal("Malformed", `A message is malformed: ${messageOf(error).slice(0, 256)}`);
  }
}
