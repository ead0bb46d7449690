/**
 * A ServiceReconciler publishes this cluster's export of a Service, and imports that Service from all clusters
 * that export it.
 */

import { AERO_DOCUMENTS, type AeroDocument } from "../../api/kinds.ts";
import { LABELS } from "../../api/names.ts";
import { type Draft, isTerminating, keyOf } from "../../api/object.ts";
import {
  ENDPOINT_SLICES,
  SERVICE_EXPORTS,
  SERVICE_IMPORTS,
  SERVICES,
  type ServiceExport,
  type ServiceImport,
} from "../../api/upstream/multicluster.ts";
import { ApiError, isConflict } from "../../kube/client/errors.ts";
import { nextCondition, READY, unmet, type Verdict } from "../../kube/resources/conditions.ts";
import { clusterNameOf, documentName } from "../../kube/resources/peering.ts";
import { familiesOf, parsePrefix } from "../../link/wire/ip/address.ts";
import type { Context } from "../reconcile/context.ts";
import { isManaged, OPERATOR } from "../reconcile/ownership.ts";
import type { ServiceCaches } from "./caches.ts";
import { type ExportPlan, planExport } from "./export.ts";
import { importOf, judgeImport, type ServiceRef, servicesOf, slicesOf } from "./import.ts";
import { type Merged, merge } from "./merge.ts";
import { TOPIC } from "./offer.ts";
import { type Reading, readDocument, type Source } from "./sources.ts";
import { ensure, ensureOnly, ensureStatus } from "./writer.ts";

const NAME = "[a-z0-9](?:[-a-z0-9]{0,61}[a-z0-9])?";
const SERVICE_KEY = new RegExp(`^(${NAME})/(${NAME})$`);
/** The ServiceCIDR that mirrors the API server's flags, and so tells which families a Service can have. */
const DEFAULT_SERVICE_CIDR = "kubernetes";
const NOT_EXPORTED: Verdict = unmet("NoConflicts", "the Service is not exported");

export class ServiceReconciler {
  readonly #context: Context;
  readonly #caches: ServiceCaches;
  readonly #link: string;
  /** Each version of a document is read, and its refusal counted, once. */
  readonly #readings = new WeakMap<AeroDocument, Reading>();

  constructor(context: Context, caches: ServiceCaches, link: string) {
    this.#context = context;
    this.#caches = caches;
    this.#link = link;
  }

  async reconcile(key: string): Promise<void> {
    const { api, cluster } = this.#context;
    const serviceExport = this.#caches.exports.get(key);
    const own = serviceExport && this.#planExport(serviceExport);
    const documents = this.#caches.documents.get(key);
    const published = documents.filter((each) => !each.spec.origin && isManaged(each));
    await ensureOnly(api, AERO_DOCUMENTS, own?.document ? [own.document] : [], published);

    const readings = documents.filter(({ spec }) => spec.link === this.#link).map((each) => this.#read(each));
    const sources = [own, ...readings].flatMap((each) => each?.source ?? []);
    const serviceRanges = cluster.serviceCidrs.get(DEFAULT_SERVICE_CIDR)?.spec?.cidrs ?? [];
    const merged = merge(sources, familiesOf(serviceRanges.map(parsePrefix)));
    if (serviceExport && own) {
      const conflict = (own.source && merged?.conflict) ?? NOT_EXPORTED;
      const verdicts = Object.entries({ Valid: own.valid, [READY]: own.ready, Conflict: conflict });
      const conditions = verdicts.map(([type, verdict]) => nextCondition(serviceExport, type, verdict));
      await ensureStatus(api, SERVICE_EXPORTS, serviceExport, { conditions });
    }

    // A peer can send any key, but one that names no Service matches nothing here.
    const [, namespace, name] = SERVICE_KEY.exec(key) ?? [];
    if (!namespace || !name) return;
    const remarks = readings.flatMap(({ refusal }) => refusal?.message ?? []);
    const home = this.#caches.namespaces.get(namespace);
    if (merged && home && !isTerminating(home)) await this.#import({ namespace, name }, merged, remarks);
    else await this.#withdraw(key);
  }

  #planExport(
    serviceExport: ServiceExport,
  ): ExportPlan & { source?: Source; document?: Draft<AeroDocument> } {
    const { links, pods } = this.#context.cluster;
    const key = keyOf(serviceExport.metadata);
    const link = links.get(this.#link);
    const prefixes = (link?.status?.prefixes ?? []).map(parsePrefix);
    const plan = planExport({
      serviceExport,
      service: this.#caches.services.get(key),
      slices: this.#caches.ownSlices.get(key),
      pod: (name) => pods.get({ namespace: serviceExport.metadata.namespace, name }),
      prefixes,
    });
    if (!plan.offered) return plan;
    const [identity, name] = [link?.status?.identity, link && clusterNameOf(link)];
    if (!identity || !name) {
      return {
        ...plan,
        ready: unmet("Pending", `waiting for AeroLink ${this.#link}`),
      };
    }
    const { offer, content, nodes } = plan.offered;
    const joined = [...familiesOf(prefixes), ...offer.families];
    return {
      ...plan,
      source: { identity, name, offer, joined, reachable: true, nodes },
      document: {
        metadata: { name: documentName(this.#link, TOPIC, key), labels: { [LABELS.managedBy]: OPERATOR } },
        spec: { link: this.#link, topic: TOPIC, key, content },
      },
    };
  }

  #read(document: AeroDocument): Reading {
    const known = this.#readings.get(document);
    if (known) return known;
    const reading = readDocument(document);
    this.#readings.set(document, reading);
    if (reading.refusal) {
      const { reason, message } = reading.refusal;
      this.#context.metrics.exportsRefused.inc({ reason });
      this.#context.events.record(AERO_DOCUMENTS, document.metadata, {
        type: "Warning",
        reason: "Refused",
        message,
      });
    }
    return reading;
  }

  async #import(ref: ServiceRef, merged: Merged, remarks: readonly string[]): Promise<void> {
    const { api, log } = this.#context;
    const { imports, importedServices, importedSlices } = this.#caches;
    const key = keyOf(ref);
    let imported = imports.get(key);
    if (imported && !isManaged(imported))
      return log.info({ key }, "left another controller's ServiceImport as it is");

    imported ??= await ensure(api, SERVICE_IMPORTS, importOf(ref, merged, []), undefined);
    const owner = imported.metadata;
    try {
      // Endpoints first: a dead one must leave even if no Service can be written.
      await ensureOnly(api, ENDPOINT_SLICES, slicesOf(owner, merged), importedSlices.get(key));
      const services = await ensureOnly(api, SERVICES, servicesOf(owner, merged), importedServices.get(key));
      const ips = services.flatMap(({ spec }) => spec?.clusterIP ?? []);
      imported = await ensure(api, SERVICE_IMPORTS, importOf(ref, merged, ips), imported);
    } catch (error) {
      // Such as a quota, or a Service range that is full.
      if (error instanceof ApiError && !isConflict(error))
        await this.#report(imported, merged, unmet("Failed", error.message));
      throw error;
    }
    await this.#report(imported, merged, judgeImport(merged, remarks));
  }

  #report(imported: ServiceImport, { sources }: Merged, verdict: Verdict): Promise<void> {
    return ensureStatus(this.#context.api, SERVICE_IMPORTS, imported, {
      clusters: Array.from(new Set(sources.map(({ name }) => name)), (cluster) => ({ cluster })),
      endpointSliceObjects: "Present",
      conditions: [nextCondition(imported, READY, verdict)],
    });
  }

  async #withdraw(key: string): Promise<void> {
    const { api } = this.#context;
    const { imports, importedServices, importedSlices } = this.#caches;
    const imported = imports.get(key);
    await ensureOnly(api, SERVICE_IMPORTS, [], imported && isManaged(imported) ? [imported] : []);
    await ensureOnly(api, SERVICES, [], importedServices.get(key));
    await ensureOnly(api, ENDPOINT_SLICES, [], importedSlices.get(key));
  }
}
