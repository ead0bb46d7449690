/** Enough of the API's list and watch, for pods, to fail in the ways that a real server can. */
import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import type { Connection } from "../../../kube/client/connection.ts";

const PAGE_SIZE = 2;

export class MockApi {
  /** The token that the server takes, and the one that its clients send. */
  tokens = { accepted: "first", sent: "first" };
  readonly requests: URL[] = [];
  /** Answers a request in the server's place, if it returns true. */
  intercept: ((url: URL, response: ServerResponse) => unknown) | undefined;
  readonly watches = new Set<ServerResponse>();
  readonly #server = createServer((request, response) => this.#serve(request, response));
  readonly #pods = new Map<string, object>();
  readonly #history: object[] = [];
  #compactedAt = 0;
  #port = 0;

  get connection(): Connection {
    return {
      server: new URL(`http://127.0.0.1:${this.#port}`),
      credentials: async () => ({ headers: { authorization: `Bearer ${this.tokens.sent}` } }),
    };
  }

  get lists(): URL[] {
    return this.requests.filter(({ searchParams }) => !searchParams.has("watch"));
  }

  /** On the same port each time. */
  async listen(): Promise<void> {
    await once(this.#server.listen(this.#port, "127.0.0.1"), "listening");
    this.#port = (this.#server.address() as AddressInfo).port;
  }

  async close(): Promise<void> {
    this.#server.close().closeAllConnections();
    await once(this.#server, "close");
  }

  put(name: string, { uid = name, ...fields } = {}): void {
    const pod = {
      metadata: {
        name,
        uid,
        namespace: "shop",
        resourceVersion: `${this.#history.length + 1}`,
        managedFields: [{}],
      },
      ...fields,
    };
    this.#publish(this.#pods.has(name) ? "MODIFIED" : "ADDED", pod);
    this.#pods.set(name, pod);
  }

  delete(name: string): void {
    this.#publish("DELETED", {
      metadata: { ...this.#pods.get(name).metadata, resourceVersion: `${this.#history.length + 1}` },
    });
    this.#pods.delete(name);
  }

  bookmark(): void {
    this.#publish("BOOKMARK", { metadata: { resourceVersion: `${this.#history.length + 1}` } });
  }

  /** Forgets the history, so that a watch from an earlier version gets a 410. */
  compact(): void {
    this.#compactedAt = this.#history.length;
  }

  #publish(type: string, object: object): void {
    this.#history.push({ type, object });
    for (const watch of this.watches) watch.write(`${JSON.stringify({ type, object })}\n`);
  }

  #serve(request: IncomingMessage, response: ServerResponse): void {
    const url = new URL(request.url, this.connection.server);
    this.requests.push(url);
    if (this.intercept?.(url, response)) return;
    if (request.headers.authorization !== `Bearer ${this.tokens.accepted}`) {
      response.writeHead(401).end(JSON.stringify({ reason: "Unauthorized", message: "Unauthorized" }));
    } else if (url.searchParams.has("watch"))
      this.#watch(Number(url.searchParams.get("resourceVersion")), response);
    else this.#list(Number(url.searchParams.get("continue")), response);
  }

  #list(from: number, response: ServerResponse): void {
    const next = from + PAGE_SIZE;
    const metadata = {
      resourceVersion: `${this.#history.length}`,
      continue: next < this.#pods.size ? `${next}` : "",
    };
    response.end(JSON.stringify({ metadata, items: [...this.#pods.values()].slice(from, next) }));
  }

  #watch(since: number, response: ServerResponse): void {
    if (since < this.#compactedAt) {
      response.end(`${JSON.stringify({ type: "ERROR", object: { code: 410, reason: "Expired" } })}\n`);
      return;
    }
    response.flushHeaders();
    for (const event of this.#history.slice(since)) response.write(`${JSON.stringify(event)}\n`);
    this.watches.add(response.on("close", () => this.watches.delete(response)));
  }
}
