/** Stands in for the Relays of an installation that has peers: it reports on them, and writes their documents. */
import { createHash } from "node:crypto";
import { AERO_DOCUMENTS, AERO_PEERS } from "../../../api/kinds.ts";
import { FIRST_PORT } from "../../../api/names.ts";
import { documentName, REPORT_INTERVAL_MS } from "../../../kube/resources/peering.ts";
import type { Installation } from "./installation.ts";

const digest = (name: string) => createHash("sha256").update(name).digest();
const identityOf = (name: string) => digest(name).toString("hex").slice(0, 32);

export class PeerClusters {
  readonly #site: Installation;
  readonly #reachable = new Map<string, boolean>();
  #timer: NodeJS.Timeout | undefined;
  #reporting: Promise<unknown> = Promise.resolve();

  private constructor(site: Installation) {
    this.#site = site;
  }

  /** `ranges` are each peer's, by its name. */
  static async start(site: Installation, ranges: Record<string, string[]>): Promise<PeerClusters> {
    const peers = new PeerClusters(site);
    for (const [name, prefixes] of Object.entries(ranges)) {
      const publicKeys = [`ed25519:${digest(name).toString("base64")}`];
      const spec = { publicKeys, acceptPrefixes: prefixes, allowUnencrypted: true };
      await site.api.create(AERO_PEERS, { metadata: { name }, spec });
      const remote = {
        ...{ identity: identityOf(name), name, publicKeys, port: FIRST_PORT, encryption: "none" },
        ...{ relays: [], prefixes, beyond: [], acceptedPrefixes: ["::/1"] },
      };
      await site.api.patch(AERO_PEERS, name, { status: { remote } }, "status");
      await peers.setReachable(name, true);
    }
    peers.#timer = setInterval(() => peers.#report(), REPORT_INTERVAL_MS);
    return peers;
  }

  async setReachable(name: string, reachable: boolean): Promise<void> {
    this.#reachable.set(name, reachable);
    await this.#report();
  }

  async publish(name: string, key: string, content: object): Promise<void> {
    const origin = { identity: identityOf(name), name, peer: name };
    await this.#site.api.apply(AERO_DOCUMENTS, {
      metadata: { name: documentName("default", "services", key, origin.identity) },
      spec: { topic: "services", key, content: JSON.stringify(content), origin },
    });
  }

  async withdraw(name: string, key: string): Promise<void> {
    await this.#site.api.delete(AERO_DOCUMENTS, documentName("default", "services", key, identityOf(name)));
  }

  async stop(): Promise<void> {
    clearInterval(this.#timer);
    await this.#reporting;
  }

  #report(): Promise<unknown> {
    this.#reporting = this.#reporting.then(async () => {
      for (const [name, up] of this.#reachable) {
        const reason = up ? "Connected" : "Unreachable";
        const counts = { sessions: Number(up), routes: Number(up), refusedRoutes: 0 };
        const n1 = { renewTime: new Date().toISOString(), ...counts, reason, message: reason };
        await this.#site.api.patch(AERO_PEERS, name, { status: { relays: { n1 } } }, "status");
      }
    });
    return this.#reporting;
  }
}
