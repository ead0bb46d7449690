/**
 * ServiceCaches holds the watches that only Services across clusters need. They sync apart from the others, so
 * the pod network never waits for them.
 */
import { type AeroDocument, NAMESPACES } from "../../api/kinds.ts";
import { type ApiObject, keyOf } from "../../api/object.ts";
import {
  ENDPOINT_SLICES,
  type EndpointSlice,
  SERVICE_EXPORTS,
  SERVICE_IMPORTS,
  SERVICE_LABELS,
  SERVICES,
  type Service,
} from "../../api/upstream/multicluster.ts";
import { Index } from "../../kube/cache/cache-index.ts";
import { CacheSet } from "../reconcile/caches.ts";
import type { Context } from "../reconcile/context.ts";
import { isManaged } from "../reconcile/ownership.ts";
import { TOPIC } from "./offer.ts";

/** Each index is by the `namespace/name` of a Service, unless its name says otherwise. */
export class ServiceCaches extends CacheSet {
  readonly namespaces = this.watch(NAMESPACES);
  readonly exports = this.watch(SERVICE_EXPORTS);
  readonly imports = this.watch(SERVICE_IMPORTS);
  readonly services = this.watch(SERVICES);
  readonly slices = this.watch(ENDPOINT_SLICES);
  readonly exportsByNamespace = new Index(this.exports, ({ metadata }) => metadata.namespace);
  readonly documents: Index<AeroDocument>;
  /** A Service's own endpoints. */
  readonly ownSlices = new Index(this.slices, serviceOfSlice);
  readonly importedServices = new Index<Service>(this.services, importOfChild);
  readonly importedSlices = new Index<EndpointSlice>(this.slices, importOfChild);

  constructor({ api, cluster, config, log, stopping }: Context) {
    super(api, config.namespace, log);
    this.documents = new Index(cluster.documents, serviceOfDocument);
    stopping.addEventListener("abort", () => void this.stop());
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
