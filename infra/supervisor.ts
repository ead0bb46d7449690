import { collectDefaultMetrics } from "prom-client";
import { AERO_LINKS, type AeroLink } from "../api/kinds.ts";
import { WatchCache } from "../kube/cache/watch-cache.ts";
import { type InfraSettings, linkSettings, type ResolvedLink } from "../kube/settings/settings.ts";
import { Inspection } from "../link/runtime/inspection/inspection.ts";
import { linkKeysOf } from "../link/trust/link-trust.ts";
import { nodeId } from "../link/wire/aero/identity.ts";
import { Controller } from "../process/controller.ts";
import { serveMonitoring } from "../process/monitoring.ts";
import { describeProcess } from "../process/process-metrics.ts";
import { serveInspection } from "../process/sockets/inspection-socket.ts";
import type { InfraContext } from "./context.ts";
import { InfraKeys } from "./keys.ts";
import type { InfraProgram, RuntimeHandle } from "./program.ts";

/**
 * The Supervisor keeps a Server's or Relay's runtime in step with its AeroLink. It starts the runtime once the link's
 * status lists this node and the keys are known, and it serves readiness and metrics all the while.
 */
export class Supervisor {
  readonly #context: InfraContext;
  readonly #program: InfraProgram;
  readonly #links: WatchCache<AeroLink>;
  readonly #keys: InfraKeys;
  readonly #inspection = new Inspection();
  #monitoring: { readonly port: number; close(): void } | undefined;
  #running:
    | {
        readonly runtime: RuntimeHandle;
        readonly identity: string;
        readonly id: number;
        readonly port: number;
      }
    | undefined;

  constructor(context: InfraContext, program: InfraProgram) {
    const { api, link, log, registry } = context;
    this.#context = context;
    this.#program = program;
    this.#keys = new InfraKeys(context);
    collectDefaultMetrics({ register: registry });
    describeProcess(registry, () => this.#whyNotReady());
    this.#links = new WatchCache(api, AERO_LINKS, { log, fieldSelector: `metadata.name=${link}` });
  }

  /** Answers `aeroctl`, until the result is disposed of. */
  serveInspection(): Promise<Disposable> {
    const { runDir, registry } = this.#context;
    return serveInspection(this.#context, runDir, this.#inspection.handlers(registry));
  }

  /** Runs until the signal, through any API outage. Rejects if a port or the runtime cannot be had. */
  async run(signal: AbortSignal): Promise<void> {
    const ended = Promise.withResolvers<void>();
    signal.addEventListener("abort", () => ended.resolve());
    // A failure here is not retried: it ends the process, so that the pod's status shows it.
    const reconcile = (): Promise<void> => this.#reconcile().catch(ended.reject);
    const controller = new Controller(this.#context, { name: "link", reconcile });
    const wake = (): void => controller.wake();
    this.#links.onChange(wake);
    void this.#links.start().then(wake);
    this.#keys.secret.onChange(wake);
    void this.#keys.secret.start();
    void this.#program.start().then(wake);
    try {
      if (!signal.aborted) await ended.promise;
    } finally {
      await controller.stop();
      this.#monitoring?.close();
      await Promise.all([
        this.#stopRuntime(),
        this.#links.stop(),
        this.#keys.secret.stop(),
        this.#program.stop(),
      ]);
    }
  }

  async #reconcile(): Promise<void> {
    const { name, link, runDir, log, registry } = this.#context;
    const { settings, self } = this.#resolve();
    const resource = this.#links.get(link);
    const keyring = resource && self && this.#keys.follow(resource, self.id);
    if (settings) await this.#monitor(settings.ports[`${name}Monitoring`]);
    // A runtime reads the link's identity, and its own ID and port, only when it starts.
    const running = this.#running;
    if (settings?.identity !== running?.identity || self?.id !== running?.id || self?.port !== running?.port)
      await this.#stopRuntime();
    if (!resource || !settings || !self || !keyring?.own || this.#program.whyNotReady()) {
      if (this.#links.synced) log.info(this.#whyNotReady());
      return;
    }
    await this.#program.configure({ link: resource, settings, self, keyring, key: keyring.own.current });

    // The Client on a Relay's node decides whether that node really is a gateway to the outside.
    const [address] = name === "relay" ? self.addresses : [];
    const client = {
      port: settings.ports.client,
      nodeId: nodeId(settings.identity, "client", self.node),
    };
    const outside = address === undefined ? undefined : { gateway: { address, ...client } };
    const { fastPath, encryption } = settings;
    const config = { settings, addresses: self.addresses, fastPath, encryption, outside, keyring };
    if (this.#running) {
      this.#running.runtime.configure(config);
      return;
    }
    const { id, port } = self;
    const runtime = await this.#program.startRuntime({
      link,
      runDir,
      bgp: { loopbackPort: settings.ports.loopbackBgp, keys: () => linkKeysOf(keyring), registry },
      log,
      registry,
      inspection: this.#inspection,
      id,
      port,
      config,
    });
    this.#running = { runtime, identity: settings.identity, id, port };
    log.info({ id, port }, "joined the link");
  }

  #resolve(): { settings?: ResolvedLink; self?: InfraSettings } {
    const link = this.#links.get(this.#context.link);
    const settings = link && linkSettings(link);
    return {
      settings,
      self: settings?.[`${this.#context.name}s`].find(({ node }) => node === this.#context.node),
    };
  }

  #whyNotReady(): string | undefined {
    const { name, link, node } = this.#context;
    if (this.#running) return this.#running.runtime.whyNotReady();
    if (!this.#links.get(link)) return `AeroLink ${link} does not exist`;
    if (!this.#resolve().self)
      return `waiting for node ${node} to appear in status.${name}s of AeroLink ${link}`;
    return this.#program.whyNotReady() ?? this.#keys.whyNotReady() ?? "starting";
  }

  async #monitor(port: number): Promise<void> {
    if (this.#monitoring?.port === port) return;
    this.#monitoring?.close();
    const { registry } = this.#context;
    const server = await serveMonitoring({ port, registry, whyNotReady: () => this.#whyNotReady() });
    this.#monitoring = { port, close: () => server.close().closeAllConnections() };
  }

  async #stopRuntime(): Promise<void> {
    const running = this.#running;
    if (!running) return;
    this.#running = undefined;
    await running.runtime.stop();
    this.#context.log.info({ id: running.id }, "left the link");
  }
}
