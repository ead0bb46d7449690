/**
 * This controller implements Services across clusters (KEP-1645). A key is a Service's `namespace/name`, whose
 * export and import are reconciled together.
 */
import { keyOf } from "../../api/object.ts";
import { sidesOf } from "../../kube/cache/watch-cache.ts";
import { clusterNameOf } from "../../kube/resources/peering.ts";
import type { Controller } from "../../process/controller.ts";
import { affects, type Context } from "../reconcile/context.ts";
import { importOfChild, ServiceCaches, serviceOfDocument, serviceOfSlice } from "./caches.ts";
import { ServiceReconciler } from "./reconciler.ts";

/** Endpoints change in bursts, and each change of an export is written in every cluster. */
const ENDPOINT_BATCH_MS = 200;

export function serviceController(context: Context): Controller {
  let reconciler: ServiceReconciler | undefined;
  const controller = context.newController({
    name: "service",
    concurrency: 4,
    // Before a full sync, an export that has not been seen yet looks just like one that was deleted.
    reconcile: (key) => reconciler?.reconcile(key),
  });
  const link = context.config.multiClusterServices?.link;
  if (link === undefined) return controller;
  const caches = new ServiceCaches(context);
  const known = subscribe(context, caches, controller);
  void caches.start().then(() => {
    reconciler = new ServiceReconciler(context, caches, link);
    for (const key of known()) controller.wake(key);
  });
  return controller;
}

/** Returns a function that lists every key. */
function subscribe({ cluster }: Context, caches: ServiceCaches, controller: Controller): () => Set<string> {
  const known = (): Set<string> =>
    new Set([
      ...[...caches.exports.values(), ...caches.imports.values()].map(({ metadata }) => keyOf(metadata)),
      ...[caches.documents, caches.importedServices, caches.importedSlices].flatMap((index) => index.keys()),
    ]);
  const wake = (key: string | undefined): void => {
    if (key !== undefined) controller.wake(key);
  };
  const wakeIfExported = (key: string | undefined): void => {
    if (key !== undefined && caches.exports.get(key)) controller.wakeAfter(key, ENDPOINT_BATCH_MS);
  };
  const wakeAll = (prefix = ""): void => {
    for (const key of known()) if (key.startsWith(prefix)) wake(key);
  };

  caches.exports.onChange(({ object }) => wake(keyOf(object.metadata)));
  caches.imports.onChange(({ object }) => wake(keyOf(object.metadata)));
  cluster.documents.onChange(({ object }) => wake(serviceOfDocument(object)));
  caches.services.onChange((change) => {
    wakeIfExported(keyOf(change.object.metadata));
    for (const service of Object.values(sidesOf(change))) wake(importOfChild(service));
  });
  caches.slices.onChange((change) => {
    for (const slice of Object.values(sidesOf(change))) {
      wakeIfExported(serviceOfSlice(slice));
      wake(importOfChild(slice));
    }
  });
  cluster.pods.onChange((change) => {
    if (!affects(change, ({ status }) => status?.podIPs)) return;
    const exports = caches.exportsByNamespace.get(change.object.metadata.namespace ?? "");
    for (const { metadata } of exports) wakeIfExported(keyOf(metadata));
  });
  caches.namespaces.onChange(({ type, object }) => type === "added" && wakeAll(`${object.metadata.name}/`));
  cluster.links.onChange(
    (change) => affects(change, (link) => [clusterNameOf(link), link.status?.prefixes]) && wakeAll(),
  );
  cluster.serviceCidrs.onChange(() => wakeAll());
  return known;
}
