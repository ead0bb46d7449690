/**
 * The ends of a flow, which is one TCP connection and one stream of UDP datagrams, each echoed:
 * `echo PORT`, or `send ADDRESS PORT`, which reports for each line that it reads. Both end with their input.
 */
import { createSocket } from "node:dgram";
import { connect, createServer, isIPv6 } from "node:net";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";

/** Since the last report. */
export interface FlowReport {
  readonly sent: number;
  readonly lost: number;
  /** The longest run of lost datagrams. Unlike the time between two echoes, it does not count a busy machine. */
  readonly longestGapMs: number;
  /** When the first lost datagram was sent, to set beside the logs. */
  readonly firstLossAt?: string;
  /** Why the connection has ended, or is no longer whole. */
  readonly broken?: string;
}

const INTERVAL_MS = 20;
/** A datagram is lost if it has no echo by then. */
const LINGER_MS = 1_000;
/** TCP may have backed off far during an outage. */
const CATCH_UP_MS = 120_000;
const LIFETIME_MS = 24 * 3_600_000;

function echo(port: number): void {
  const socket = createSocket("udp6").bind(port);
  socket.on("message", (datagram, from) => socket.send(datagram, from.port, from.address, () => {}));
  createServer({ noDelay: true }, (stream) => stream.on("error", () => {}).pipe(stream)).listen(port, () =>
    console.log("listening"),
  );
  process.stdin.on("end", () => process.exit()).resume();
}

class Datagrams {
  readonly #socket;
  readonly #unanswered = new Map<number, Date>();
  #next = 0;
  #reported = 0;

  constructor(address: string, port: number) {
    this.#socket = createSocket(isIPv6(address) ? "udp6" : "udp4");
    this.#socket.on("message", (datagram) => this.#unanswered.delete(Number(datagram.toString())));
    setInterval(() => {
      this.#unanswered.set(this.#next, new Date());
      this.#socket.send(String(this.#next++), port, address, () => {});
    }, INTERVAL_MS);
  }

  async report(): Promise<FlowReport> {
    const [first, end] = [this.#reported, this.#next];
    await sleep(LINGER_MS);
    const [earliest, sentAt] = this.#unanswered.entries().next().value ?? [end];
    let [lost, run, longest] = [0, 0, 0];
    for (; this.#reported < end; this.#reported++) {
      run = this.#unanswered.delete(this.#reported) ? run + 1 : 0;
      lost += Math.sign(run);
      longest = Math.max(longest, run);
    }
    return {
      sent: end - first,
      lost,
      longestGapMs: longest * INTERVAL_MS,
      firstLossAt: earliest < end ? sentAt?.toISOString() : undefined,
    };
  }
}

class Connection {
  #sent = 0;
  #echoed = 0;
  #broken: string | undefined;

  constructor(host: string, port: number) {
    const stream = connect({ host, port, noDelay: true });
    stream.on("error", ({ message }) => this.#break(message)).on("close", () => this.#break("it was closed"));
    stream.on("data", (bytes: Buffer) => {
      if (!bytes.every((byte) => byte === this.#echoed++ % 256)) this.#break("its bytes came back changed");
    });
    setInterval(() => stream.writable && stream.write(Buffer.of(this.#sent++ % 256)), 5 * INTERVAL_MS);
  }

  /** Waits until all that has been sent so far is back. */
  async whyBroken(): Promise<string | undefined> {
    const [goal, deadline] = [this.#sent + 1, performance.now() + CATCH_UP_MS];
    while (!this.#broken && this.#echoed < goal && performance.now() < deadline) await sleep(INTERVAL_MS);
    return this.#broken ?? (this.#echoed < goal ? "it is stuck" : undefined);
  }

  #break(why: string): void {
    this.#broken ??= why;
  }
}

async function send(address: string, port: number): Promise<void> {
  const [datagrams, connection] = [new Datagrams(address, port), new Connection(address, port)];
  for await (const _ of createInterface({ input: process.stdin })) {
    const broken = await connection.whyBroken();
    console.log(JSON.stringify({ ...(await datagrams.report()), broken }));
  }
  process.exit();
}

setTimeout(() => process.exit(1), LIFETIME_MS);
const [mode, first = "", second] = process.argv.slice(2);
if (mode === "echo") echo(Number(first));
else await send(first, Number(second));
