import { PODS } from "../../api/kinds.ts";
import type { ApiObject, Draft, Kind, MergePatch, Metadata, Ref } from "../../api/object.ts";
import type { Connection } from "./connection.ts";
import { ApiError, type FailureStatus, ignoreNotFound, isNotFound } from "./errors.ts";
import { type Request, Transport } from "./transport.ts";

export interface ClientOptions {
  /** Such as `aerolink-agent`: the user agent, and the owner of the fields that this client writes. */
  readonly manager: string;
  readonly timeoutMs?: number;
}

/** Which objects of a kind. Selectors are in kubectl's syntax. */
export interface Selection {
  readonly namespace?: string;
  readonly labelSelector?: string;
  readonly fieldSelector?: string;
}

export interface Page<T> {
  readonly items: T[];
  readonly resourceVersion: string;
}

export interface WatchOptions extends Selection {
  readonly resourceVersion: string;
  /** The server ends the watch after this long. One that outlasts it has gone silent, and fails. */
  readonly seconds: number;
  readonly signal: AbortSignal;
}

export interface WatchEvent<T> {
  /** A bookmark's object has nothing but a resource version. */
  readonly type: "ADDED" | "MODIFIED" | "DELETED" | "BOOKMARK";
  readonly object: T;
}

interface ListAnswer<T> {
  readonly items: T[];
  readonly metadata: { readonly resourceVersion: string; readonly continue?: string };
}

const DEFAULT_TIMEOUT_MS = 10_000;
const PAGE_SIZE = 500;
/** A busy API server queues lists behind other calls. Giving up early would only add to the queue. */
const PAGE_TIMEOUT_FACTOR = 6;

/**
 * An ApiClient makes typed calls to the Kubernetes API. Each rejects with an `ApiError` or an
 * `ApiUnreachableError`, and none is retried: only the caller knows whether that is safe.
 */
export class ApiClient {
  readonly #transport: Transport;
  readonly #manager: string;
  readonly #timeoutMs: number;

  constructor(connection: Connection, options: ClientOptions) {
    this.#transport = new Transport(connection, options.manager);
    this.#manager = options.manager;
    this.#timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
  }

  /** A live read. Returns undefined if there is no such object. */
  async get<T extends ApiObject>(kind: Kind<T>, ref: Ref): Promise<T | undefined> {
    return this.#call<T>({ method: "GET", path: objectPath(kind, ref) }).catch(ignoreNotFound);
  }

  /** A live read of all that match. */
  async list<T extends ApiObject>(kind: Kind<T>, selection: Selection = {}): Promise<T[]> {
    const items: T[] = [];
    for await (const page of this.pages(kind, selection)) items.push(...page.items);
    return items;
  }

  /** One consistent list, a page at a time. */
  async *pages<T extends ApiObject>(
    kind: Kind<T>,
    selection: Selection,
    signal?: AbortSignal,
  ): AsyncGenerator<Page<T>> {
    const { namespace, labelSelector, fieldSelector } = selection;
    let next: string | undefined;
    do {
      const { items, metadata }: ListAnswer<T> = await this.#call({
        method: "GET",
        path: collectionPath(kind, namespace),
        query: { labelSelector, fieldSelector, limit: PAGE_SIZE, continue: next },
        timeoutMs: PAGE_TIMEOUT_FACTOR * this.#timeoutMs,
        signal,
      });
      yield { items, resourceVersion: metadata.resourceVersion };
      next = metadata.continue;
    } while (next);
  }

  /** A live read of at most one object: enough to learn whether there is any, or the present resource version. */
  async peek<T extends ApiObject>(kind: Kind<T>, signal?: AbortSignal): Promise<Page<T>> {
    const path = collectionPath(kind, undefined);
    const answer: ListAnswer<T> = await this.#call({ method: "GET", path, query: { limit: 1 }, signal });
    return { items: answer.items, resourceVersion: answer.metadata.resourceVersion };
  }

  /** One watch request. `WatchCache` is what keeps watching. */
  async *watch<T extends ApiObject>(kind: Kind<T>, options: WatchOptions): AsyncGenerator<WatchEvent<T>> {
    const { namespace, seconds, signal, labelSelector, fieldSelector, resourceVersion } = options;
    const events = this.#transport.stream<WatchEvent<T> | { type: "ERROR"; object: FailureStatus }>({
      method: "GET",
      path: collectionPath(kind, namespace),
      query: {
        watch: "true",
        allowWatchBookmarks: "true",
        timeoutSeconds: seconds,
        labelSelector,
        fieldSelector,
        resourceVersion,
      },
      timeoutMs: seconds * 1000 + this.#timeoutMs,
      signal,
    });
    for await (const event of events) {
      if (event.type === "ERROR") throw new ApiError(event.object);
      yield event;
    }
  }

  /** Rejects if the name is taken: see `isAlreadyExists`. */
  async create<T extends ApiObject>(kind: Kind<T>, draft: Draft<NoInfer<T>>): Promise<T> {
    const { namespace }: Exclude<Ref, string> = draft.metadata;
    return this.#call({ method: "POST", path: collectionPath(kind, namespace), body: typed(kind, draft) });
  }

  /** Overwrites the whole object, if it still has the draft's resource version. */
  async replace<T extends ApiObject>(kind: Kind<T>, draft: Draft<NoInfer<T>>): Promise<T> {
    return this.#call({ method: "PUT", path: objectPath(kind, draft.metadata), body: typed(kind, draft) });
  }

  /** Server-side apply. It takes over fields that others have set, and drops ours that it omits. */
  async apply<T extends ApiObject>(
    kind: Kind<T>,
    draft: Draft<NoInfer<T>>,
    subresource?: "status",
  ): Promise<T> {
    return this.#call({
      method: "PATCH",
      path: objectPath(kind, draft.metadata, subresource),
      query: { fieldManager: this.#manager, force: "true" },
      contentType: "application/apply-patch+yaml",
      body: typed(kind, draft),
    });
  }

  /** A `uid` or `resourceVersion` in the patch's metadata makes it apply to that object or version only. */
  async patch<T extends ApiObject>(
    kind: Kind<T>,
    ref: Ref,
    patch: MergePatch<NoInfer<T>> & object,
    subresource?: "status",
  ): Promise<T> {
    return this.#call({
      method: "PATCH",
      path: objectPath(kind, ref, subresource),
      contentType: "application/merge-patch+json",
      body: patch,
    });
  }

  /** Returns false if it was already gone. It rejects if another uid or version is there: see `isConflict`. */
  async delete(kind: Kind, ref: Ref, { uid, resourceVersion }: Partial<Metadata> = {}): Promise<boolean> {
    const body = { preconditions: { uid, resourceVersion } };
    try {
      await this.#call({ method: "DELETE", path: objectPath(kind, ref), body });
      return true;
    } catch (error) {
      if (isNotFound(error)) return false;
      throw error;
    }
  }

  /** Deletes a pod, unless that would break a disruption budget: then it rejects, with code 429. */
  async evict({ name, namespace, uid }: Metadata): Promise<void> {
    const eviction = { metadata: { name, namespace }, deleteOptions: { preconditions: { uid } } };
    const body = { apiVersion: "policy/v1", kind: "Eviction", ...eviction };
    await this.#call({ method: "POST", path: objectPath(PODS, { name, namespace }, "eviction"), body });
  }

  /** The end of a container's log, or of that of its last run. */
  log(pod: Ref, query: { container: string; tailLines: number; previous?: "true" }): Promise<string> {
    const path = objectPath(PODS, pod, "log");
    return this.#transport.text({
      method: "GET",
      path,
      query,
      timeoutMs: PAGE_TIMEOUT_FACTOR * this.#timeoutMs,
    });
  }

  close(): void {
    this.#transport.close();
  }

  #call<Answer>(request: Omit<Request, "timeoutMs"> & Partial<Request>): Promise<Answer> {
    return this.#transport.call({ timeoutMs: this.#timeoutMs, ...request });
  }
}

function typed({ apiVersion, kind }: Kind, draft: object): object {
  return { apiVersion, kind, ...draft };
}

function collectionPath({ apiVersion, plural }: Kind, namespace: string | undefined): string {
  const root = apiVersion.includes("/") ? "apis" : "api";
  return `/${root}/${apiVersion}${namespace ? `/namespaces/${segment(namespace)}` : ""}/${plural}`;
}

function objectPath(kind: Kind, ref: Ref, subresource?: string): string {
  const { name, namespace } = typeof ref === "string" ? { name: ref, namespace: undefined } : ref;
  return `${collectionPath(kind, namespace)}/${segment(name)}${subresource ? `/${subresource}` : ""}`;
}

/** Some names come from the network, and must not lead to another path. */
function segment(name: string): string {
  if (/^\.{0,2}$/.test(name)) throw new RangeError(`${JSON.stringify(name)} is not the name of an object`);
  return encodeURIComponent(name);
}
