/** Services across clusters. A key is a `namespace/name`, whose export and import are reconciled together. */
import { keyOf } from "../../api/object.ts";
import type { Change } from "../../kube/cache/watch-cache.ts";
import { clusterNameOf } from "../../kube/resources/peering.ts";
import { affects, type Context, type Controller, type Queue } from "../reconcile/controller.ts";
import { importOfChild, ServiceCaches, serviceOfDocument, serviceOfSlice } from "./caches.ts";
import { ServiceReconciler } from "./reconciler.ts";

/** Endpoints change in bursts, and each change of an export is written in every cluster. */
const ENDPOINT_BATCH_MS = 200;

export const serviceController: Controller = {
  name: "service",
  concurrency: 4,
  setUp(context, queue) {
    const link = context.config.multiClusterServices?.link;
    if (link === undefined) return () => Promise.resolve();
    const caches = new ServiceCaches(context);
    const reconciler = new ServiceReconciler(context, caches, link);
    const known = subscribe(context, caches, queue);
    let synced = false;
    void caches.start().then(() => {
      synced = true;
      for (const key of known()) queue.add(key);
    });
    // Before a full sync, an export that has not been seen yet looks just like one that was deleted.
    return async (key) => (synced ? reconciler.reconcile(key) : undefined);
  },
};

/** Returns a function that lists every key. */
function subscribe({ cluster }: Context, caches: ServiceCaches, queue: Queue): () => Set<string> {
  const known = (): Set<string> =>
    new Set([
      ...[...caches.exports.values(), ...caches.imports.values()].map(({ metadata }) => keyOf(metadata)),
      ...[caches.documents, caches.importedServices, caches.importedSlices].flatMap((index) => index.keys()),
    ]);
  const add = (key: string | undefined): void => {
    if (key !== undefined) queue.add(key);
  };
  const addIfExported = (key: string | undefined): void => {
    if (key !== undefined && caches.exports.get(key)) queue.addAfter(key, ENDPOINT_BATCH_MS);
  };
  const addAll = (prefix = ""): void => {
    for (const key of known()) if (key.startsWith(prefix)) add(key);
  };

  caches.exports.onChange(({ object }) => add(keyOf(object.metadata)));
  caches.imports.onChange(({ object }) => add(keyOf(object.metadata)));
  cluster.documents.onChange(({ object }) => add(serviceOfDocument(object)));
  caches.services.onChange((change) => {
    addIfExported(keyOf(change.object.metadata));
    for (const service of versionsOf(change)) add(importOfChild(service));
  });
  caches.slices.onChange((change) => {
    for (const slice of versionsOf(change)) {
      addIfExported(serviceOfSlice(slice));
      add(importOfChild(slice));
    }
  });
  cluster.pods.onChange((change) => {
    if (!affects(change, ({ status }) => status?.podIPs)) return;
    const exports = caches.exportsByNamespace.get(change.object.metadata.namespace ?? "");
    for (const { metadata } of exports) addIfExported(keyOf(metadata));
  });
  caches.namespaces.onChange(({ type, object }) => type === "added" && addAll(`${object.metadata.name}/`));
  cluster.links.onChange(
    (change) => affects(change, (link) => [clusterNameOf(link), link.status?.prefixes]) && addAll(),
  );
  cluster.serviceCidrs.onChange(() => addAll());
  return known;
}

function versionsOf<T>(change: Change<T>): T[] {
  return change.type === "updated" ? [change.previous, change.object] : [change.object];
}
