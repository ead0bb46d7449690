/** Standard input and output by plain system calls. Node.js's streams for them would add a tenth to the plugin's run. */
import { readSync, writeSync } from "node:fs";

const [INPUT, OUTPUT] = [0, 1];
const CHUNK_BYTES = 16_384;
const RETRY_MS = 1;

/** Reads to the end, or until it has more than `maxBytes`. */
export function readUpTo(maxBytes: number): Buffer {
  const chunks: Buffer[] = [];
  for (let total = 0; total <= maxBytes; ) {
    const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
    const length = blocking(() => readSync(INPUT, chunk));
    if (length === 0) break;
    chunks.push(chunk.subarray(0, length));
    total += length;
  }
  return Buffer.concat(chunks);
}

export function writeOutput(text: string): void {
  const bytes = Buffer.from(text);
  for (let written = 0; written < bytes.length; )
    written += blocking(() => writeSync(OUTPUT, bytes, written));
}

/** The caller may have given us descriptors that do not block. */
function blocking(call: () => number): number {
  for (;;) {
    try {
      return call();
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EAGAIN") throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT)), 0, 0, RETRY_MS);
    }
  }
}
