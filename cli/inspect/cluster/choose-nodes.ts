/** A command that visits nodes takes a sample of a large cluster. */
import { NODES, type Node } from "../../../api/kinds.ts";
import { remark, some } from "../../output.ts";
import { byName, type Installation } from "./installation.ts";

/** The Linux nodes, or those named. Past the limit, `first` are kept, and the rest are taken from each zone in turn. */
export async function chooseNodes(
  { api }: Installation,
  names: readonly string[],
  limit: number,
  first: ReadonlySet<string> = new Set(),
): Promise<Node[]> {
  const all = await api.list(NODES, { labelSelector: "kubernetes.io/os=linux" });
  all.sort((a, b) => byName(a.metadata.name, b.metadata.name));
  const unknown = names.find((name) => !all.some(({ metadata }) => metadata.name === name));
  if (unknown)
    throw new Error(
      `the cluster has no Linux node ${JSON.stringify(unknown)}; it has ${some(all.map((it) => it.metadata.name))}`,
    );
  if (names.length > 0) return all.filter(({ metadata }) => names.includes(metadata.name));
  if (all.length <= limit) return all;
  remark(`Taking ${limit} of ${all.length} nodes; see --max-nodes.`);
  const zones = Map.groupBy(all, ({ metadata }) => metadata.labels?.["topology.kubernetes.io/zone"]);
  const turns = new Map(
    zones
      .values()
      .flatMap((nodes) => nodes.map((node, turn) => [node, first.has(node.metadata.name) ? -1 : turn])),
  );
  return all.toSorted((a, b) => (turns.get(a) ?? 0) - (turns.get(b) ?? 0)).slice(0, limit);
}
