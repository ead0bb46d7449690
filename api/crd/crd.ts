/** This file turns a resource's definition into its CustomResourceDefinition. */
import packageJson from "../../package.json" with { type: "json" };
import type { Definition } from "../fields/common.ts";
import { CRDS, type Crd } from "../kinds.ts";
import { GROUP, LABELS, VERSION } from "../names.ts";
import type { Draft, Kind } from "../object.ts";
import { schemaOf } from "./definitions.ts";

/** On each CRD: the release that wrote it, so that an older operator leaves it alone. */
export const RELEASE_ANNOTATION = `${GROUP}/release`;
export const RELEASE: string = packageJson.version;

export function crdName({ plural }: Kind): string {
  return `${plural}.${GROUP}`;
}

export function crdOf(definition: Definition): Draft<Crd> & { apiVersion: string; kind: string } {
  const { kind, plural } = definition.kind;
  const selectableFields = definition.selectable.map((jsonPath) => ({ jsonPath }));
  return {
    apiVersion: CRDS.apiVersion,
    kind: CRDS.kind,
    metadata: {
      name: crdName(definition.kind),
      labels: { [LABELS.name]: "aerolink" },
      annotations: { [RELEASE_ANNOTATION]: RELEASE },
    },
    spec: {
      group: GROUP,
      scope: definition.namespaced ? "Namespaced" : "Cluster",
      names: { kind, listKind: `${kind}List`, plural, singular: kind.toLowerCase(), categories: ["aero"] },
      versions: [
        {
          name: VERSION,
          served: true,
          storage: true,
          subresources: { status: {} },
          additionalPrinterColumns: [
            ...definition.columns,
            { name: "Age", type: "date", jsonPath: ".metadata.creationTimestamp" },
          ],
          ...(selectableFields.length > 0 && { selectableFields }),
          schema: { openAPIV3Schema: schemaOf(definition) },
        },
      ],
    },
  };
}
