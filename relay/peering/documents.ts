/** Peers share Services and claims as AeroDocuments. This file sends ours, and writes a peer's into our API. */
import { isDeepStrictEqual } from "node:util";
import { AERO_DOCUMENTS, type AeroDocument, type AeroLink, type AeroPeer } from "../../api/kinds.ts";
import { MAX_DOCUMENT_BYTES_PER_PEER, MAX_DOCUMENTS_PER_PEER } from "../../api/limits.ts";
import { LABELS } from "../../api/names.ts";
import type { WatchCache } from "../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { clusterNameOf, documentName } from "../../kube/resources/peering.ts";
import type { Channel } from "./connection/channel.ts";
import { type Body, Refusal } from "./connection/messages.ts";
import { transitPeersOf } from "./description.ts";

type Document = Body<"document">;
type DocumentId = Body<"withdraw">;

/** A peer gets our own documents, and those of the clusters that we join it to, even while those are unreachable. */
export function documentsFor(
  link: AeroLink,
  peer: AeroPeer,
  all: readonly AeroPeer[],
  documents: Iterable<AeroDocument>,
): Document[] {
  const self = { identity: link.status?.identity ?? "", name: clusterNameOf(link) ?? "" };
  const transitPeers = new Set(transitPeersOf(peer, all).map(({ metadata }) => metadata.name));
  return [...documents].flatMap(({ spec: { topic, key, content, origin } }) => {
    if (!origin) return { origin: self, topic, key, content };
    const { identity, name } = origin;
    const isPassedOn = transitPeers.has(origin.peer) && identity !== peer.status?.remote?.identity;
    return isPassedOn ? { origin: { identity, name }, topic, key, content } : [];
  });
}

/** An Outbox sends the documents that a subscriber lacks, no faster than it reads, so that BGP's keepalives get through. */
export class Outbox {
  readonly #channel: Channel;
  readonly #sent = new Map<string, Document>();
  #synced = false;

  constructor(channel: Channel) {
    this.#channel = channel;
  }

  send(documents: readonly Document[]): void {
    const channel = this.#channel;
    const wanted = new Map(documents.map((document) => [idOf(document), document]));
    for (const [id, { origin, topic, key }] of this.#sent) {
      if (wanted.has(id)) continue;
      channel.send({ type: "withdraw", origin, topic, key });
      this.#sent.delete(id);
    }
    for (const [id, document] of wanted) {
      if (isDeepStrictEqual(this.#sent.get(id), document)) continue;
      if (channel.isCongested) return;
      channel.send({ type: "document", ...document });
      this.#sent.set(id, document);
    }
    if (!this.#synced) channel.send({ type: "synced" });
    this.#synced = true;
  }
}

/** An Inbox holds all the documents that a peer's Relay has sent, within the limits for one peer. */
export class Inbox {
  readonly #documents = new Map<string, Document>();
  #bytes = 0;
  /** Until then, a document that is missing may yet come. */
  synced = false;

  values(): Iterable<Document> {
    return this.#documents.values();
  }

  add({ origin, topic, key, content }: Document): void {
    const document = { origin, topic, key, content };
    this.remove(document);
    this.#documents.set(idOf(document), document);
    this.#bytes += content.length;
    if (this.#documents.size > MAX_DOCUMENTS_PER_PEER || this.#bytes > MAX_DOCUMENT_BYTES_PER_PEER) {
      const limits = `${MAX_DOCUMENTS_PER_PEER} documents, or ${MAX_DOCUMENT_BYTES_PER_PEER} bytes of them`;
      throw new Refusal("TooManyDocuments", `More than ${limits}, were sent`);
    }
  }

  remove(id: DocumentId): void {
    this.#bytes -= this.#documents.get(idOf(id))?.content.length ?? 0;
    this.#documents.delete(idOf(id));
  }
}

/**
 * Makes the API hold what the peer says. A cluster's documents are taken only from the best route to it, so
 * each has one writer, and none can go round a ring of hubs for ever.
 */
export async function record(
  api: ApiClient,
  cache: WatchCache<AeroDocument>,
  peer: AeroPeer,
  inbox: Inbox,
): Promise<void> {
  const { link } = peer.spec;
  const reached = new Set(peer.status?.clusters?.map(({ identity }) => identity));
  const offered = new Set<string>();
  const isWhole = inbox.synced;
  for (const { origin, topic, key, content } of [...inbox.values()]) {
    const name = documentName(link, topic, key, origin.identity);
    const spec = { link, topic, key, content, origin: { ...origin, peer: peer.metadata.name } };
    offered.add(name);
    if (reached.has(origin.identity) && !isDeepStrictEqual(cache.get(name)?.spec, spec))
      await api.apply(AERO_DOCUMENTS, { metadata: { name, labels: { [LABELS.link]: link } }, spec });
  }
  for (const { metadata, spec } of isWhole ? [...cache.values()] : []) {
    const isItsOwn =
      spec.origin && (spec.origin.peer === peer.metadata.name || reached.has(spec.origin.identity));
    if (isItsOwn && !offered.has(metadata.name))
      await api.delete(AERO_DOCUMENTS, metadata.name, { uid: metadata.uid });
  }
}

function idOf({ origin, topic, key }: DocumentId): string {
  return `${origin.identity} ${topic} ${key}`;
}
