/** This controller keeps Aerolink's own CRDs up to date, since Helm installs them once and never upgrades them. */
import { crdName, crdOf, RELEASE, RELEASE_ANNOTATION } from "../api/crd/crd.ts";
import { DEFINITIONS } from "../api/crd/definitions.ts";
import { CRDS, type Crd } from "../api/kinds.ts";
import { VERSION } from "../api/names.ts";
import { isTerminating } from "../api/object.ts";
import type { Controller } from "../process/controller.ts";
import { affects, type Context } from "./reconcile/context.ts";

export function crdController(context: Context): Controller {
  const controller = context.newController({
    name: "crd",
    concurrency: DEFINITIONS.length,
    paused: false,
    reconcile: (name) => reconcile(context, name),
  });
  for (const [name, cache] of context.cluster.crds) {
    controller.wake(name);
    cache.onChange(
      (change) =>
        affects(change, (crd) => [crd.metadata.generation, releaseOf(crd)]) && controller.wake(name),
    );
  }
  return controller;
}

async function reconcile({ api, log }: Context, name: string): Promise<void> {
  const definition = DEFINITIONS.find(({ kind }) => crdName(kind) === name);
  const present = await api.get(CRDS, name);
  if (!definition || (present && isTerminating(present))) return;
  if (present && isNewer(present)) {
    log.info({ crd: name, release: releaseOf(present) }, "left a newer CRD as it is");
    return;
  }
  const crd = crdOf(definition);
  // With the version that we judged, in case a newer operator has written it since.
  await api.apply(CRDS, {
    ...crd,
    metadata: { ...crd.metadata, resourceVersion: present?.metadata.resourceVersion },
  });
}

function releaseOf({ metadata }: Crd): string {
  return metadata.annotations?.[RELEASE_ANNOTATION] ?? "";
}

/** After a rollback, an older schema would make the API server drop the fields that it does not know. */
export function isNewer(crd: Crd, ours: string = RELEASE): boolean {
  return crd.spec.versions.some(({ name }) => name !== VERSION) || isLaterRelease(crd, ours);
}

export function isLaterRelease(crd: Crd, ours: string): boolean {
  const numbers = (release: string): string => /^\d+\.\d+\.\d+/.exec(release)?.[0] ?? "";
  return numbers(releaseOf(crd)).localeCompare(numbers(ours), "en", { numeric: true }) > 0;
}
