/** A Transport exchanges JSON with the API server over HTTP, with keep-alive, time-outs and size limits. */
import http from "node:http";
import https from "node:https";
import { messageOf } from "../../process/errors.ts";
import type { Connection } from "./connection.ts";
import { ApiError, ApiUnreachableError, type FailureStatus } from "./errors.ts";

export interface Request {
  readonly method: "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
  readonly path: string;
  readonly query?: Readonly<Record<string, string | number | undefined>>;
  readonly body?: object;
  readonly contentType?: string;
  /** For the whole exchange, the wait for a free connection included. */
  readonly timeoutMs: number;
  readonly signal?: AbortSignal;
}

const MAX_CONNECTIONS = 32;
const MAX_IDLE_CONNECTIONS = 4;
/** Below the API server's 90 s, so that it never closes a connection just as we use it. */
const IDLE_CONNECTION_MS = 30_000;
const MAX_ANSWER_LENGTH = 64 * 1024 * 1024;
/** etcd stores objects of up to 1.5 MiB, and JSON is looser than what it stores. */
const MAX_LINE_LENGTH = 8 * 1024 * 1024;
const MAX_QUOTED_LENGTH = 200;

export class Transport {
  readonly #connection: Connection;
  readonly #userAgent: string;
  readonly #scheme: typeof http | typeof https;
  readonly #calls: http.Agent;
  /** Streams hold their connections, so they have a pool of their own and cannot starve calls. */
  readonly #streams: http.Agent;
  /** A proxy's connections are in neither pool. */
  readonly #underWay = new Set<http.ClientRequest>();

  constructor(connection: Connection, userAgent: string) {
    this.#connection = connection;
    this.#userAgent = userAgent;
    this.#scheme = connection.server.protocol === "http:" ? http : https;
    const pooling = { keepAlive: true, maxFreeSockets: MAX_IDLE_CONNECTIONS, timeout: IDLE_CONNECTION_MS };
    this.#calls = new this.#scheme.Agent({ ...pooling, maxSockets: MAX_CONNECTIONS });
    this.#streams = new this.#scheme.Agent(pooling);
  }

  async call<Answer>(request: Request): Promise<Answer> {
    return JSON.parse(await this.text(request));
  }

  text(request: Request): Promise<string> {
    return collect(this.#exchange(request, this.#calls));
  }

  /** One JSON value a line, until the server ends the answer. */
  async *stream<Item>(request: Request): AsyncGenerator<Item> {
    let unfinished = "";
    for await (const chunk of this.#exchange(request, this.#streams)) {
      const lines = chunk.split("\n");
      lines[0] = unfinished + lines[0];
      unfinished = lines.pop() ?? "";
      if (unfinished.length > MAX_LINE_LENGTH) throw tooLong(MAX_LINE_LENGTH);
      for (const line of lines) if (line) yield JSON.parse(line);
    }
  }

  /** Ends every connection, and with it every request under way. */
  close(): void {
    for (const request of this.#underWay) request.destroy();
    this.#calls.destroy();
    this.#streams.destroy();
  }

  async *#exchange(request: Request, pool: http.Agent): AsyncGenerator<string> {
    const deadline = new AbortController();
    const abort = (): void => deadline.abort();
    let timer: NodeJS.Timeout | undefined;
    request.signal?.addEventListener("abort", abort);
    try {
      // A login may wait for the user, which does not count against the time limit.
      const credentials = await this.#connection.credentials();
      timer = setTimeout(abort, request.timeoutMs);
      request.signal?.throwIfAborted();
      const options = { ...credentials, agent: credentials.agent ?? pool };
      const response = await this.#send(request, options, deadline.signal);
      if ((response.statusCode ?? 500) >= 300) throw new ApiError(await readFailure(response));
      yield* response.setEncoding("utf8");
    } catch (error) {
      if (error instanceof ApiError) throw error;
      const timedOut = deadline.signal.aborted && !request.signal?.aborted;
      const why = timedOut ? `timed out after ${request.timeoutMs} ms` : messageOf(error);
      throw new ApiUnreachableError(
        `no answer from the API server at ${this.#connection.server.host}: ${why}`,
      );
    } finally {
      clearTimeout(timer);
      request.signal?.removeEventListener("abort", abort);
    }
  }

  #send(request: Request, base: https.RequestOptions, signal: AbortSignal): Promise<http.IncomingMessage> {
    const url = new URL(this.#connection.server);
    url.pathname = url.pathname.replace(/\/+$/, "") + request.path;
    for (const [name, value] of Object.entries(request.query ?? {})) {
      if (value !== undefined) url.searchParams.set(name, String(value));
    }
    const body = request.body ? JSON.stringify(request.body) : "";
    const headers = {
      ...(base.headers as http.OutgoingHttpHeaders),
      accept: "application/json",
      "user-agent": this.#userAgent,
      "content-type": request.contentType ?? "application/json",
      "content-length": Buffer.byteLength(body),
    };
    return new Promise((resolve, reject) => {
      // A request that waits for a connection reports its abort only once it has one.
      signal.addEventListener("abort", () => reject(signal.reason));
      const options = { ...base, method: request.method, headers, signal };
      const sent = this.#scheme.request(url, options, resolve);
      this.#underWay.add(sent);
      sent
        .on("error", reject)
        .on("close", () => this.#underWay.delete(sent))
        .end(body);
    });
  }
}

async function collect(chunks: AsyncIterable<string>): Promise<string> {
  let text = "";
  for await (const chunk of chunks) {
    text += chunk;
    if (text.length > MAX_ANSWER_LENGTH) throw tooLong(MAX_ANSWER_LENGTH);
  }
  return text;
}

function tooLong(limit: number): Error {
  return new RangeError(`the API server's answer is longer than ${limit} characters`);
}

export async function readFailure(response: http.IncomingMessage): Promise<FailureStatus> {
  const [text, code] = [await collect(response.setEncoding("utf8")), response.statusCode ?? 500];
  try {
    return { ...JSON.parse(text), code };
  } catch {
    // A load balancer in front of the API server answers in its own words.
    return { message: text.trim().slice(0, MAX_QUOTED_LENGTH), code };
  }
}
