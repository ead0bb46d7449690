/**
 * The `listen` and `reach` tools are an echo service and its client. Each answer starts with a line that holds the
 * caller's address as the service saw it. A UDP answer is no longer than its request.
 */
import { createSocket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { connect, createServer, isIPv6 } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../process/errors.ts";
import type { Handlers } from "../../process/sockets/inspection-socket.ts";
import { inParallel } from "../../process/wait.ts";
import type { TakenPort, Target, ToolQuestions } from "./questions.ts";

type Tools = Handlers<ToolQuestions>;

/** Room for the longest address, and its line's end. */
const HEAD_BYTES = 48;
const MAX_CONNECTIONS = 256;
const IDLE_MS = 10_000;
const AT_ONCE = 32;
const TRY_MS = { udp: 500, tcp: 3_000, dns: 3_000, gap: 100 } as const;

export const serveEchoes: Tools["listen"] = async ({ udp = [], tcp = [] }, say, signal) => {
  const listeners = [
    ...udp.map((port) => ({ protocol: "udp" as const, port, socket: udpService(port, signal) })),
    ...tcp.map((port) => ({ protocol: "tcp" as const, port, socket: tcpService(port, signal) })),
  ];
  const taken = listeners.map(({ socket, ...listener }) =>
    once(socket, "listening").then(
      (): TakenPort[] => [],
      (error: NodeJS.ErrnoException) => (error.code === "EADDRINUSE" ? [listener] : Promise.reject(error)),
    ),
  );
  say((await Promise.all(taken)).flat());
  // With no port, nothing else would keep the process alive.
  while (!signal.aborted) await sleep(IDLE_MS, undefined, { signal }).catch(() => {});
};

function udpService(port: number, signal: AbortSignal): NodeJS.EventEmitter {
  const socket = createSocket({ type: existsSync("/proc/net/if_inet6") ? "udp6" : "udp4", signal });
  socket.on("message", (request, from) => {
    if (request.length >= HEAD_BYTES)
      socket.send([headFor(from.address), request.subarray(HEAD_BYTES)], from.port, from.address, () => {});
  });
  return socket.bind(port);
}

function tcpService(port: number, signal: AbortSignal): NodeJS.EventEmitter {
  const server = createServer((socket) => {
    socket.on("error", () => {}).setTimeout(IDLE_MS, () => socket.destroy());
    socket.write(headFor(socket.remoteAddress ?? ""));
    socket.pipe(socket);
  });
  server.maxConnections = MAX_CONNECTIONS;
  return server.listen({ port, signal });
}

function headFor(address: string): Buffer {
  return Buffer.from(`${address.replace(/^::ffff:/, "")}\n`.padEnd(HEAD_BYTES));
}

export const reach: Tools["reach"] = async ({ targets, patienceMs, orFail }, say) => {
  const failures: string[] = [];
  await inParallel(targets, AT_ONCE, async (target, index) => {
    try {
      say({ index, ok: true, ...(await persist(target, performance.now() + patienceMs)) });
    } catch (error) {
      failures.push(`${target.protocol} to ${target.host}: ${messageOf(error)}`);
      say({ index, ok: false, error: messageOf(error) });
    }
  });
  if (orFail && failures.length > 0) throw new Error(failures.join("; "));
};

async function persist(target: Target, deadline: number): Promise<{ milliseconds: number; seenAs?: string }> {
  for (;;) {
    const began = performance.now();
    const signal = AbortSignal.timeout(TRY_MS[target.protocol]);
    try {
      const seenAs = await EXCHANGES[target.protocol](target, signal);
      return { milliseconds: Math.round((performance.now() - began) * 10) / 10, seenAs };
    } catch (error) {
      if (performance.now() >= deadline) throw signal.aborted ? new Error("no answer") : error;
    }
    await sleep(TRY_MS.gap);
  }
}

const EXCHANGES: Record<
  Target["protocol"],
  (target: Target, signal: AbortSignal) => Promise<string | undefined>
> = {
  async udp({ host, port, bytes = HEAD_BYTES }, signal) {
    await using socket = createSocket(isIPv6(host) ? "udp6" : "udp4");
    const request = patternOf(Math.max(bytes, HEAD_BYTES));
    socket.send(request, port, host);
    const [answer] = await once(socket, "message", { signal });
    return checked(answer, request.subarray(HEAD_BYTES));
  },
  async tcp({ host, port, bytes = 1 }, signal) {
    const request = patternOf(bytes);
    const socket = connect({ host, port, signal }).end(request);
    return checked(Buffer.concat(await socket.toArray()), request);
  },
  async dns({ host }, signal) {
    await Promise.race([lookup(host), once(signal, "abort").then(() => signal.throwIfAborted())]);
    return undefined;
  },
};

function patternOf(bytes: number): Buffer {
  return Buffer.alloc(bytes, "aerolink echo 0123456789");
}

/** Returns whom the service saw. */
function checked(answer: Buffer, expected: Buffer): string {
  if (!answer.subarray(HEAD_BYTES).equals(expected)) throw new Error("the answer differs from what was sent");
  return answer.toString("latin1", 0, HEAD_BYTES).trim();
}
