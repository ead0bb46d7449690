import { collectDefaultMetrics, Registry } from "prom-client";
import { AERO_LINKS, type AeroLink } from "../api/kinds.ts";
import { WatchCache } from "../kube/cache/watch-cache.ts";
import { type InfraSettings, linkSettings, type ResolvedLink } from "../kube/settings/settings.ts";
import type { InfraOptions } from "../link/runtime/infra/infra.ts";
import { Inspection } from "../link/runtime/inspection/inspection.ts";
import type { RuntimeConfig } from "../link/runtime/role-config.ts";
import type { Keyring } from "../link/trust/keyring.ts";
import type { PrivateKey } from "../link/trust/keys.ts";
import { linkKeysOf } from "../link/trust/link-trust.ts";
import { nodeId } from "../link/wire/aero/identity.ts";
import { serveInspection } from "../process/inspection-socket.ts";
import { serveMonitoring } from "../process/monitoring.ts";
import { describeProcess } from "../process/process-metrics.ts";
import type { InfraContext } from "./context.ts";
import { InfraKeys } from "./keys.ts";

export interface RuntimeHandle {
  configure(config: RuntimeConfig): void;
  whyNotReady(): string | undefined;
  stop(): Promise<void>;
}

/** A member's place on its link. */
export interface InfraConfig {
  readonly link: AeroLink;
  readonly settings: ResolvedLink;
  readonly self: InfraSettings;
  readonly keyring: Keyring;
  /** The one that signs just now. */
  readonly key: PrivateKey;
}

/** What a Server does differently from a Relay. */
export interface InfraProgram {
  startRuntime(options: InfraOptions): Promise<RuntimeHandle>;
  /** Something that must be up before the runtime starts, and outlives each runtime. */
  readonly support?: {
    start(): Promise<void>;
    configure(config: InfraConfig): void | Promise<void>;
    whyNotReady(): string | undefined;
    stop(): Promise<void>;
  };
}

/** Keeps a Server's or a Relay's runtime in step with its AeroLink. */
export class Supervisor {
  readonly #context: InfraContext;
  readonly #program: InfraProgram;
  readonly #links: WatchCache<AeroLink>;
  readonly #keys: InfraKeys;
  readonly #registry = new Registry();
  readonly #inspection = new Inspection();
  #work = Promise.withResolvers<void>();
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
    const { api, link, log } = context;
    this.#context = context;
    this.#program = program;
    this.#keys = new InfraKeys(context);
    collectDefaultMetrics({ register: this.#registry });
    describeProcess(this.#registry, () => this.#whyNotReady());
    this.#links = new WatchCache(api, AERO_LINKS, { log, fieldSelector: `metadata.name=${link}` });
  }

  /** Answers `aeroctl`, until the result is disposed of. */
  serveInspection(): Promise<Disposable> {
    const { log, runDir } = this.#context;
    const registry = this.#registry;
    return serveInspection({ log, registry }, runDir, this.#inspection.handlers(registry));
  }

  /** Runs until the signal, through any API outage. Rejects if a port or the runtime cannot be had. */
  async run(signal: AbortSignal): Promise<void> {
    const wake = (): void => this.#work.resolve();
    signal.addEventListener("abort", wake);
    this.#links.onChange(wake);
    void this.#links.start().then(wake);
    this.#keys.secret.onChange(wake);
    void this.#keys.secret.start();
    void this.#program.support?.start().then(wake);
    try {
      while (!signal.aborted) {
        this.#work = Promise.withResolvers();
        await this.#reconcile();
        await this.#work.promise;
      }
    } finally {
      this.#monitoring?.close();
      await Promise.all([
        this.#stopRuntime(),
        this.#links.stop(),
        this.#keys.secret.stop(),
        this.#program.support?.stop(),
      ]);
    }
  }

  async #reconcile(): Promise<void> {
    const { name, link, runDir, log } = this.#context;
    const { support } = this.#program;
    const { settings, self } = this.#place();
    const resource = this.#links.get(link);
    const keyring = resource && self && this.#keys.follow(resource, self.id);
    if (settings) await this.#monitor(settings.ports[`${name}Monitoring`]);
    // A runtime takes the link's identity, and its own id and port, once.
    const running = this.#running;
    if (settings?.identity !== running?.identity || self?.id !== running?.id || self?.port !== running?.port)
      await this.#stopRuntime();
    if (!resource || !settings || !self || !keyring?.own || support?.whyNotReady()) {
      if (this.#links.synced) log.info(this.#whyNotReady());
      return;
    }
    await support?.configure({ link: resource, settings, self, keyring, key: keyring.own.current });

    // Whether a Relay's node really is a door to the outside is up to the Client there.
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
      bgp: { loopbackPort: settings.ports.loopbackBgp, keys: () => linkKeysOf(keyring) },
      log,
      registry: this.#registry,
      inspection: this.#inspection,
      id,
      port,
      config,
    });
    this.#running = { runtime, identity: settings.identity, id, port };
    log.info({ id, port }, "joined the link");
  }

  #place(): { settings?: ResolvedLink; self?: InfraSettings } {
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
    if (!this.#place().self)
      return `waiting for node ${node} to appear in status.${name}s of AeroLink ${link}`;
    return this.#program.support?.whyNotReady() ?? this.#keys.whyNotReady() ?? "starting";
  }

  async #monitor(port: number): Promise<void> {
    if (this.#monitoring?.port === port) return;
    this.#monitoring?.close();
    const registry = this.#registry;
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
