import { existsSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { AERO_CLIENTS, type AeroClient, type AeroLink } from "../../../../api/kinds.ts";
import { isTerminating } from "../../../../api/object.ts";
import type { WatchCache } from "../../../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../../../kube/client/client.ts";
import { clientTrust } from "../../../../kube/settings/trust.ts";
import { KeyFolder } from "../../../../link/trust/key-folder.ts";
import { Keyring } from "../../../../link/trust/keyring.ts";
import { trustLink } from "../../../../link/trust/link-trust.ts";
import { nodeId } from "../../../../link/wire/aero/identity.ts";
import { settleAll } from "../../../../process/attempts.ts";
import { BACKSTOP_MS, Controller, type Telemetry } from "../../../../process/controller.ts";
import { messageOf } from "../../../../process/errors.ts";
import { FolderWatch, withEntries } from "../../process/folder-watch.ts";
import { Enrolment, type Registration } from "./enrolment.ts";

/** For the end of a key's overlap with the next one, and for a key file that inotify shows to have changed. */
const INTERVAL_MS = 1_000;

export interface EnrolmentOptions extends Telemetry {
  readonly api: ApiClient;
  readonly node: string;
  /** It gets a folder for each link. */
  readonly keysDir: string;
  readonly links: WatchCache<AeroLink>;
  /** The node's own. */
  readonly clients: WatchCache<AeroClient>;
}

/**
 * Enrolments keeps a keyring for each of the node's links, and registers the node's public keys in its AeroClients.
 */
export class Enrolments {
  readonly #options: EnrolmentOptions;
  readonly #byLink = new Map<string, Enrolment>();
  /** The version of its link that each keyring holds. Its keys are costly to parse again. */
  readonly #trusted = new WeakMap<Enrolment, AeroLink>();
  readonly #failures = new Map<string, string>();
  readonly #files = new FolderWatch(() => withEntries(this.#options.keysDir));
  #controller: Controller | undefined;

  constructor(options: EnrolmentOptions) {
    this.#options = options;
  }

  start(): void {
    const { links, clients } = this.#options;
    const reconcile = (): Promise<void> => this.#sync();
    const when = (): boolean =>
      this.#files.isQuiet && clients.values().every(({ spec }) => !spec.nextPublicKey);
    const idle = { when, intervalMs: BACKSTOP_MS };
    this.#controller = new Controller(this.#options, {
      name: "keys",
      intervalMs: INTERVAL_MS,
      idle,
      reconcile,
    });
    for (const cache of [links, clients]) cache.onChange(() => this.#controller?.wake());
  }

  async stop(): Promise<void> {
    await this.#controller?.stop();
    this.#files.close();
  }

  /** The same object for as long as the link keeps its identity. It has its key at once, if the disk allows. */
  keyring(link: AeroLink, client: AeroClient): Keyring | undefined {
    const enrolment = this.#enrolment(link);
    try {
      enrolment?.follow(performance.now(), link, client);
    } catch {
      // The controller meets the same failure, and reports it.
    }
    return enrolment?.keyring;
  }

  /** Why the node's key could not be stored or registered. */
  failure(link: string): string | undefined {
    return this.#failures.get(link);
  }

  #enrolment(link: AeroLink): Enrolment | undefined {
    const { node, keysDir } = this.#options;
    const { name } = link.metadata;
    const known = this.#byLink.get(name);
    if (known && this.#trusted.get(known) === link) return known;
    const trust = clientTrust(link);
    if (!trust) return undefined;
    const self = nodeId(trust.identity, "client", node);
    const enrolment =
      known?.keyring.self === self
        ? known
        : new Enrolment(new Keyring(self), new KeyFolder(join(keysDir, name)));
    this.#byLink.set(name, enrolment);
    trustLink(enrolment.keyring, trust);
    this.#trusted.set(enrolment, link);
    return enrolment;
  }

  async #sync(): Promise<void> {
    const { links, clients, keysDir } = this.#options;
    if (!links.synced || !clients.synced) return;
    // A folder that is not there yet cannot be watched.
    if (existsSync(keysDir)) this.#files.renew();
    else this.#files.close();
    for (const name of new Set([
      ...this.#byLink.keys(),
      ...(existsSync(keysDir) ? readdirSync(keysDir) : []),
    ])) {
      const link = links.get(name);
      if (link) {
        // A Client can outlive its AeroClient, and must still hear of revocations.
        this.#enrolment(link);
        continue;
      }
      this.#byLink.delete(name);
      this.#failures.delete(name);
      rmSync(join(keysDir, name), { recursive: true, force: true });
    }
    await settleAll(clients.values().map((client) => this.#enrol(client)));
  }

  async #enrol(client: AeroClient): Promise<void> {
    const name = client.spec.link;
    const link = this.#options.links.get(name);
    if (!link || isTerminating(client)) return;
    try {
      const change = this.#enrolment(link)?.follow(performance.now(), link, client);
      if (change) await this.#register(client, change);
      this.#failures.delete(name);
    } catch (cause) {
      const message = `cannot register the node's key for link ${name}: ${messageOf(cause)}`;
      this.#failures.set(name, message);
      throw new Error(message, { cause });
    }
  }

  async #register(
    { metadata: { name, uid }, spec: { link } }: AeroClient,
    spec: Registration,
  ): Promise<void> {
    await this.#options.api.patch(AERO_CLIENTS, name, { metadata: { uid }, spec });
    this.#options.log.info({ link }, spec.publicKey ? "registered a new key" : "announced the next key");
  }
}
