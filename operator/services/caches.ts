/**
 * ServiceCaches holds the watches that only Services across clusters need. They sync apart from the others, so
 * the pod network never waits for them.
 */
import { type AeroDocument, NAMESPACES, type Namespace } from "../../api/kinds.ts";
import { type ApiObject, type Kind, keyOf } from "../../api/object.ts";
import {
  ENDPOINT_SLICES,
  type EndpointSlice,
  SERVICE_EXPORTS,
  SERVICE_IMPORTS,
  SERVICE_LABELS,
  SERVICES,
  type Service,
  type ServiceExport,
  type ServiceImport,
} from "../../api/upstream/multicluster.ts";
import { Index } from "../../kube/cache/cache-index.ts";
import { WatchCache } from "../../kube/cache/watch-cache.ts";
import type { Context } from "../reconcile/context.ts";
import { isManaged } from "../reconcile/ownership.ts";
import { TOPIC } from "./offer.ts";

/** Each index is by the `namespace/name` of a Service, unless its name says otherwise. */
export class ServiceCaches {
  readonly namespaces: WatchCache<Namespace>;
  readonly exports: WatchCache<ServiceExport>;
  readonly imports: WatchCache<ServiceImport>;
  readonly services: WatchCache<Service>;
  readonly slices: WatchCache<EndpointSlice>;
  readonly exportsByNamespace: Index<ServiceExport>;
  readonly documents: Index<AeroDocument>;
  /** A Service's own endpoints. */
  readonly ownSlices: Index<EndpointSlice>;
  readonly importedServices: Index<Service>;
  readonly importedSlices: Index<EndpointSlice>;
  readonly #all: Pick<WatchCache<ApiObject>, "start" | "stop">[] = [];

  constructor({ api, cluster, log, stopping }: Context) {
    const watch = <T extends ApiObject>(kind: Kind<T>): WatchCache<T> => {
      const cache = new WatchCache(api, kind, { log });
      this.#all.push(cache);
      return cache;
    };
    this.namespaces = watch(NAMESPACES);
    this.exports = watch(SERVICE_EXPORTS);
    this.imports = watch(SERVICE_IMPORTS);
    this.services = watch(SERVICES);
    this.slices = watch(ENDPOINT_SLICES);
    this.exportsByNamespace = new Index(this.exports, ({ metadata }) => metadata.namespace);
    this.documents = new Index(cluster.documents, serviceOfDocument);
    this.ownSlices = new Index(this.slices, serviceOfSlice);
    this.importedServices = new Index(this.services, importOfChild);
    this.importedSlices = new Index(this.slices, importOfChild);
    stopping.addEventListener("abort", () => void Promise.all(this.#all.map((cache) => cache.stop())));
  }

  /** Resolves once every cache has synced. */
  async start(): Promise<void> {
    await Promise.all(this.#all.map((cache) => cache.start()));
  }
}

export function serviceOfDocument({ spec }: AeroDocument): string | undefined {
  return spec.topic === TOPIC ? spec.key : undefined;
}

export function serviceOfSlice(slice: EndpointSlice): string | undefined {
  return named(slice, SERVICE_LABELS.service);
}

/** The ServiceImport that the operator made a Service or a slice for. */
export function importOfChild(object: ApiObject): string | undefined {
  return isManaged(object) ? named(object, SERVICE_LABELS.import) : undefined;
}

function named({ metadata }: ApiObject, label: string): string | undefined {
  const name = metadata.labels?.[label];
  return name ? keyOf({ namespace: metadata.namespace, name }) : undefined;
}
