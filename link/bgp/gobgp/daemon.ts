import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { rmSync } from "node:fs";
import { createInterface } from "node:readline";
import { Client, credentials, Metadata, type ServiceError } from "@grpc/grpc-js";
import type { Logger } from "pino";
import { assetPath } from "../../datapath/assets.ts";
import {
  type DaemonEvent,
  METHODS,
  type Method,
  type NewPath,
  PATHS_PER_MESSAGE,
  parseEvent,
} from "./api.ts";
import {
  ConditionsRouteType,
  PolicyDirection,
  RouteAction,
  TableType,
  WatchEventRequestTableFilterType,
} from "./generated/messages.js";

/** A daemon that takes longer than this to answer, or to come up, counts as dead. */
const CALL_TIMEOUT_MS = 30_000;
const STOP_TIMEOUT_MS = 2_000;
const CONNECT_RETRY_MS = 20;
/** `sun_path` has 108 bytes, one of them for the terminator. */
const MAX_SOCKET_PATH = 107;

/** A Daemon is one gobgpd process and the gRPC connection to it. After any failure it must be replaced. */
export class Daemon {
  readonly #failure = new AbortController();
  readonly #socket: string;
  readonly #child: ChildProcess;
  readonly #client: Client;
  readonly #exited: Promise<void>;

  constructor(socket: string, log: Logger) {
    if (Buffer.byteLength(socket) > MAX_SOCKET_PATH || socket.includes(",")) {
      throw new RangeError(`gobgpd cannot use ${socket}: it has a comma or over ${MAX_SOCKET_PATH} bytes`);
    }
    this.#socket = socket;
    rmSync(socket, { force: true }); // A daemon that was killed leaves it behind.

    // Node.js cannot ask for a parent-death signal. An orphan would hold the port and its stale routes.
    const command = [
      assetPath("gobgpd"),
      `--api-hosts=unix://${socket}`,
      "--pprof-disable",
      "--metrics-path=",
    ];
    const child = spawn("setpriv", ["--pdeathsig=KILL", "--", ...command]);
    this.#child = child;
    let complaint: string | undefined;
    createInterface(child.stdout).on("line", (line) => log.debug({ gobgpd: line }, "gobgpd logged"));
    createInterface(child.stderr).on("line", (line) => {
      complaint ??= line;
      log.warn({ gobgpd: line }, "gobgpd complained");
    });
    child.on("error", (error) => this.#fail(`cannot run gobgpd: ${error.message}`));
    this.#exited = new Promise((resolve) => {
      child.on("close", (code, signal) => {
        this.#fail(`gobgpd ended with ${signal ?? `status ${code}`}${complaint ? `: ${complaint}` : ""}`);
        resolve();
      });
    });

    this.#client = new Client(`unix:${socket}`, credentials.createInsecure(), {
      "grpc.enable_http_proxy": 0,
      "grpc.use_local_subchannel_pool": 1,
      "grpc.initial_reconnect_backoff_ms": CONNECT_RETRY_MS,
      "grpc.max_reconnect_backoff_ms": CONNECT_RETRY_MS,
    });
  }

  /** Aborted, with the cause as its reason, once the daemon is lost. */
  get failed(): AbortSignal {
    return this.#failure.signal;
  }

  /** Rejects with the cause once the daemon is lost. */
  async untilFailed(): Promise<never> {
    if (!this.failed.aborted) await once(this.failed, "abort");
    throw this.failed.reason;
  }

  /** Calls a unary method. An error from GoBGP fails the daemon too. */
  call<Request>({ path, serialize }: Method<Request>, request: NoInfer<Request>): Promise<void> {
    const patient = new Metadata({ waitForReady: true }); // The first call precedes the socket.
    return this.#settle((done) => {
      this.#client.makeUnaryRequest(path, serialize, ignoreResponse, request, patient, done);
    });
  }

  /** Keeps what neighbors announce out of the daemon's table, so that only what we `send` is ever announced. */
  async importOnlyOwnRoutes(): Promise<void> {
    // GoBGP passes our own routes through the import policy too, so it cannot simply reject all.
    const name = "own-routes";
    const conditions = { routeType: ConditionsRouteType.ROUTE_TYPE_LOCAL };
    const actions = { routeAction: RouteAction.ROUTE_ACTION_ACCEPT };
    await this.call(METHODS.addPolicy, { policy: { name, statements: [{ name, conditions, actions }] } });
    await this.#rejectByDefault(PolicyDirection.POLICY_DIRECTION_IMPORT, [{ name }]);
  }

  exportNothing(): Promise<void> {
    return this.#rejectByDefault(PolicyDirection.POLICY_DIRECTION_EXPORT, []);
  }

  /** Announces or withdraws, as each path says. */
  send(paths: NewPath[]): Promise<void> {
    const { path, serialize } = METHODS.addPathStream;
    return this.#settle((done) => {
      this.#client
        .makeClientStreamRequest(path, serialize, ignoreResponse, done)
        .end({ tableType: TableType.TABLE_TYPE_GLOBAL, paths });
    });
  }

  /** Resolves once no later event can be missed: GoBGP opens a subscription to peers with a marker event. */
  watch(onEvent: (event: DaemonEvent) => void, { routes = true } = {}): Promise<void> {
    const table = routes ? { filters: [{ type: WatchEventRequestTableFilterType.TYPE_ADJIN }] } : undefined;
    const subscription = { peer: {}, table, batchSize: PATHS_PER_MESSAGE };
    const { path, serialize } = METHODS.watchEvent;
    return this.#settle((done) => {
      const events = this.#client.makeServerStreamRequest(path, serialize, parseEvent, subscription);
      events.on("error", (error: ServiceError) => this.#fail(`lost gobgpd's events: ${error.details}`));
      events.on("end", () => this.#fail("gobgpd ended its events"));
      events.once("data", () => {
        events.on("data", (event: DaemonEvent) => this.failed.aborted || onEvent(event));
        done(null);
      });
    });
  }

  async stop(): Promise<void> {
    this.#fail("gobgpd was stopped");
    this.#client.close();
    this.#child.kill("SIGTERM");
    const impatience = setTimeout(() => this.#child.kill("SIGKILL"), STOP_TIMEOUT_MS);
    await this.#exited;
    clearTimeout(impatience);
    rmSync(this.#socket, { force: true });
  }

  #rejectByDefault(direction: PolicyDirection, policies: { name: string }[]): Promise<void> {
    const assignment = { direction, policies, defaultAction: RouteAction.ROUTE_ACTION_REJECT };
    return this.call(METHODS.setPolicyAssignment, { assignment });
  }

  async #settle(begin: (done: (error: ServiceError | null) => void) => void): Promise<void> {
    this.failed.throwIfAborted();
    const { promise, resolve, reject } = Promise.withResolvers<void>();
    const abandon = (): void => reject(this.failed.reason);
    const timer = setTimeout(
      () => this.#fail(`gobgpd gave no answer in ${CALL_TIMEOUT_MS} ms`),
      CALL_TIMEOUT_MS,
    );
    this.failed.addEventListener("abort", abandon);
    try {
      begin((error) => (error ? this.#fail(`gobgpd: ${error.details}`) : resolve()));
      await promise;
    } finally {
      clearTimeout(timer);
      this.failed.removeEventListener("abort", abandon);
    }
  }

  #fail(cause: string): void {
    this.#failure.abort(new Error(cause));
  }
}

function ignoreResponse(): object {
  return {};
}
