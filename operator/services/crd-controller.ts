/**
 * This controller installs the CRDs of the Multi-Cluster Services API in a cluster that has none. It leaves
 * anyone else's copy alone.
 */
import { crdOf, RELEASE } from "../../api/crd/crd.ts";
import { schemaOf } from "../../api/crd/definitions.ts";
import type { Definition } from "../../api/fields/common.ts";
import { CRDS, type Crd } from "../../api/kinds.ts";
import { type Draft, isTerminating } from "../../api/object.ts";
import { serviceExport, serviceImport } from "../../api/resources/multicluster.ts";
import { MCS_GROUP, SERVICE_EXPORTS, SERVICE_IMPORTS } from "../../api/upstream/multicluster.ts";
import { WatchCache } from "../../kube/cache/watch-cache.ts";
import type { Controller } from "../../process/controller.ts";
import { isLaterRelease } from "../crd-controller.ts";
import { affects, type Context } from "../reconcile/context.ts";
import { OPERATOR, specManagers } from "../reconcile/ownership.ts";

interface SharedDefinition extends Definition {
  readonly shortNames: readonly string[];
}

const MCS_DEFINITIONS: readonly SharedDefinition[] = [
  { kind: SERVICE_EXPORTS, shortNames: ["svcex", "svcexport"], ...serviceExport },
  { kind: SERVICE_IMPORTS, shortNames: ["svcim", "svcimport"], ...serviceImport },
];
const BY_NAME = new Map(MCS_DEFINITIONS.map((each) => [`${each.kind.plural}.${MCS_GROUP}`, each]));
const STORED_VERSION = "v1beta1";

export function serviceCrdController(context: Context): Controller {
  const controller = context.newController({
    name: "service-crd",
    concurrency: BY_NAME.size,
    paused: false,
    reconcile: (name) => reconcile(context, name),
  });
  const { api, config, log, stopping } = context;
  for (const name of config.multiClusterServices ? BY_NAME.keys() : []) {
    const cache = new WatchCache(api, CRDS, { fieldSelector: `metadata.name=${name}`, log });
    cache.onChange((change) => affects(change, (crd) => crd.metadata.generation) && controller.wake(name));
    stopping.addEventListener("abort", () => void cache.stop());
    void cache.start();
    controller.wake(name);
  }
  return controller;
}

async function reconcile({ api }: Context, name: string): Promise<void> {
  const definition = BY_NAME.get(name);
  if (!definition) return;
  const crd = sharedCrdOf(name, definition);
  const present = await api.get(CRDS, name);
  if (present && (!isOnlyOurs(present) || isTerminating(present) || isLaterRelease(present, RELEASE))) return;
  // An apply even to create it: RBAC can limit that to a name, and a POST it cannot.
  const resourceVersion = present?.metadata.resourceVersion;
  await api.apply(CRDS, { ...crd, metadata: { ...crd.metadata, resourceVersion } });
}

/** Not by a label, which would stay when someone applies another copy over ours. */
function isOnlyOurs(crd: Crd): boolean {
  const managers = specManagers(crd);
  return managers.length > 0 && managers.every((manager) => manager === OPERATOR);
}

function sharedCrdOf(name: string, definition: SharedDefinition): Draft<Crd> {
  const { metadata, spec } = crdOf(definition);
  const schema = { openAPIV3Schema: { ...schemaOf(definition), required: undefined } };
  const { kind, plural } = definition.kind;
  return {
    metadata: { ...metadata, name },
    spec: {
      group: MCS_GROUP,
      scope: "Namespaced",
      names: { kind, plural, singular: kind.toLowerCase(), shortNames: definition.shortNames },
      versions: ["v1alpha1", STORED_VERSION].map((version) => ({
        ...spec?.versions?.[0],
        name: version,
        storage: version === STORED_VERSION,
        schema,
      })),
    },
  };
}
