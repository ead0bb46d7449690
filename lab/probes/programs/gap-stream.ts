/** The two ends of the stream of gap.ts, as a program: `echo NAME`, or `send ADDRESS [HEIR]` until standard input ends. */
import { createSocket } from "node:dgram";
import { isIPv6 } from "node:net";

export interface StreamReport {
  /** Between two echoes in a row. A stall of the machine counts too. */
  readonly longestGapMs: number;
  readonly sent: number;
  readonly lost: number;
  readonly duplicates: number;
  /** The echoes' names in the order of the packets that they answered, once for each unbroken run. */
  readonly answeredBy: readonly string[];
}

const PORT = 5301;
const SEQUENCE_BYTES = 4;
const ECHO_LIFETIME_MS = 30 * 60_000;
const STREAM_LIFETIME_MS = 5 * 60_000;
/** Of echoes, before the event and after it. */
const STEADY_COUNT = 500;
const PATIENCE_MS = 30_000;
/** For the last echoes. */
const LINGER_MS = 200;
/** After a stall, the sender makes up for no more packets than this. */
const MAX_BURST = 4;

function echo(name: string): void {
  const socket = createSocket("udp6");
  socket.on("message", (packet, { address, port }) =>
    socket.send([packet.subarray(0, SEQUENCE_BYTES), name], port, address, () => {}),
  );
  socket.bind(PORT, () => console.log("listening"));
  setTimeout(() => socket.close(), ECHO_LIFETIME_MS);
}

class Stream {
  readonly #socket;
  readonly #ticker: NodeJS.Timeout;
  /** For each packet sent, who answered it. */
  readonly #answers: (string | undefined)[] = [];
  #dueAt = performance.now();
  #heardAt = 0;
  #first = 0;
  #longestGapMs = 0;
  #duplicates = 0;
  #onEcho: ((name: string) => void) | undefined;

  constructor(address: string) {
    this.#socket = createSocket(isIPv6(address) ? "udp6" : "udp4");
    this.#socket.on("message", (packet) => this.#receive(packet));
    this.#ticker = setInterval(() => this.#tick(address), 1);
  }

  /** With a name, only the echoes of that one count. */
  steady(when: string, from?: string): Promise<void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    const timer = setTimeout(
      fail,
      PATIENCE_MS,
      `no steady echoes ${from ? `from ${from} ` : ""}${when} the event`,
    );
    let count = 0;
    this.#onEcho = (name) => {
      if ((from ?? name) !== name || ++count !== STEADY_COUNT) return;
      clearTimeout(timer);
      resolve();
    };
    return promise;
  }

  /** What came before is no part of the report. */
  mark(): void {
    this.#first = this.#answers.length;
    this.#longestGapMs = 0;
    this.#duplicates = 0;
  }

  async finish(): Promise<StreamReport> {
    clearInterval(this.#ticker);
    await new Promise((resolve) => setTimeout(resolve, LINGER_MS));
    this.#socket.close();
    const answers = this.#answers.slice(this.#first);
    const names = answers.filter((name) => name !== undefined);
    return {
      longestGapMs: this.#longestGapMs,
      sent: answers.length,
      lost: answers.length - names.length,
      duplicates: this.#duplicates,
      answeredBy: names.filter((name, index) => name !== names[index - 1]),
    };
  }

  #tick(address: string): void {
    const now = performance.now();
    for (this.#dueAt = Math.max(this.#dueAt, now - MAX_BURST); this.#dueAt <= now; this.#dueAt++) {
      const packet = Buffer.alloc(SEQUENCE_BYTES);
      packet.writeUInt32BE(this.#answers.push(undefined) - 1);
      this.#socket.send(packet, PORT, address, () => {}); // A packet that cannot be sent is a lost one.
    }
  }

  #receive(packet: Buffer): void {
    const sequence = packet.length < SEQUENCE_BYTES ? Number.NaN : packet.readUInt32BE(0);
    if (!(sequence < this.#answers.length)) return;
    if (this.#answers[sequence] !== undefined) this.#duplicates++;
    const name = packet.toString("utf8", SEQUENCE_BYTES);
    this.#answers[sequence] = name;
    const now = performance.now();
    this.#longestGapMs = Math.max(this.#longestGapMs, now - this.#heardAt);
    this.#heardAt = now;
    this.#onEcho?.(name);
  }
}

async function send(address: string, heir?: string): Promise<void> {
  setTimeout(fail, STREAM_LIFETIME_MS, "the event did not end").unref();
  const eventEnded = new Promise((resolve) => process.stdin.on("end", resolve).resume());
  const stream = new Stream(address);
  await stream.steady("before");
  stream.mark();
  console.log("flowing");
  await eventEnded;
  await stream.steady("after", heir);
  console.log(JSON.stringify(await stream.finish()));
}

function fail(message: string): never {
  console.error(message);
  process.exit(1);
}

const [mode, argument = "", heir] = process.argv.slice(2);
if (mode === "echo") echo(argument);
else if (mode === "send") await send(argument, heir);
else fail("usage: gap-stream.ts echo NAME | send ADDRESS [HEIR]");
