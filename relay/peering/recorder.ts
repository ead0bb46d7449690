import { isDeepStrictEqual } from "node:util";
import { AERO_PEERS, type AeroDocument, type AeroPeer } from "../../api/kinds.ts";
import type { InfraContext } from "../../infra/context.ts";
import type { WatchCache } from "../../kube/cache/watch-cache.ts";
import { messageOf } from "../../process/errors.ts";
import { record } from "./documents.ts";
import type { Session } from "./session.ts";

/** Lets the caches show one run's writes before the next compares with them. */
const GAP_MS = 250;
const GAP_AFTER_FAILURE_MS = 5_000;

/**
 * A Recorder writes a peer's description and documents to the Kubernetes API. One of our Relays does that for all,
 * and the operator names it in `status.recorder`. The peering controller calls `run`, which limits its own rate.
 */
export class Recorder {
  readonly #context: InfraContext;
  readonly #documents: WatchCache<AeroDocument>;
  #nextAt = 0;

  constructor(context: InfraContext, documents: WatchCache<AeroDocument>) {
    this.#context = context;
    this.#documents = documents;
  }

  async run(peer: AeroPeer, sessions: readonly Session[]): Promise<void> {
    const { node, log } = this.#context;
    const session = sessions.find(({ inbox }) => inbox) ?? sessions[0];
    if (!session || (peer.status?.recorder ?? node) !== node || performance.now() < this.#nextAt) return;
    this.#nextAt = Infinity;
    try {
      await this.#write(peer, session);
      this.#nextAt = performance.now() + GAP_MS;
    } catch (error) {
      log.warn(
        { peer: peer.metadata.name, cause: messageOf(error) },
        "cannot record a peer's description and documents",
      );
      this.#nextAt = performance.now() + GAP_AFTER_FAILURE_MS;
    }
  }

  async #write(peer: AeroPeer, session: Session): Promise<void> {
    const { api, node } = this.#context;
    const { name, uid } = peer.metadata;
    const remote = session.description;
    // With no recorder, any Relay does this much: the peer may have moved, and then no session works until it is known.
    if (!isDeepStrictEqual(remote, peer.status?.remote))
      await api.patch(AERO_PEERS, name, { metadata: { uid }, status: { remote } }, "status");
    if (peer.status?.recorder === node) await record(api, this.#documents, peer, session.subscribe());
  }
}
