/** The lab of a chaos run gives each node a job. No Server or Relay shares a node with the end of a flow. */
import { FIRST_PORT, linkPorts } from "../../../api/names.ts";
import { DEFAULT_OPTIONS, type LabOptions } from "../../topology.ts";

export const CHAOS_LAB: LabOptions = { ...DEFAULT_OPTIONS, clusters: 2, nodes: [5, 1], hosts: 1 };

export const NODES = {
  /** It has the control plane and the operator too. */
  a: "c1-n1",
  b: "c1-n2",
  /** It has no direct path to `b`, and a small disk. New sandboxes are tried here. */
  c: "c1-n3",
  abroad: "c2-n1",
} as const;
export const WORKERS = [NODES.a, NODES.b, NODES.c] as const;
/** Each has a Server and a Relay. */
export const INFRA_NODES = ["c1-n4", "c1-n5"] as const;
export const OUTSIDE_HOST = "h1";
export const PORTS = linkPorts(FIRST_PORT);
export const STATE_DIR = "/var/lib/aerolink";

/** A component runs where its label is, so that taking the label away keeps it down. */
export const PLACEMENT = {
  agent: { label: "chaos-agent", nodes: [...WORKERS, ...INFRA_NODES, NODES.abroad], values: ["agent"] },
  operator: { label: "chaos-operator", nodes: [NODES.a, NODES.abroad], values: ["operator"] },
  infra: {
    label: "chaos-infra",
    nodes: [...INFRA_NODES, NODES.abroad],
    values: ["defaultLink.spec.servers", "defaultLink.spec.relays"],
  },
} as const;

export const PLACEMENT_VALUES: readonly string[] = Object.values(PLACEMENT).flatMap(({ label, values }) =>
  values.map((value) => `${value}.nodeSelector.${label}=yes`),
);
