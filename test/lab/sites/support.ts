/** What a test of several sites needs. `npm test` has brought up the lab of `lab up --sites`. */
import { after, type TestContext } from "node:test";
import { Workspace } from "../../../lab/fixtures/pods.ts";
import type { Cluster } from "../../../lab/kubernetes/cluster.ts";
import type { Nat } from "../../../lab/machine/nat.ts";
import { settleAll } from "../../../process/attempts.ts";
import { lab } from "../support/index.ts";

export { PUBLIC_LABEL } from "../../../lab/topology.ts";
export * from "../support/index.ts";

export const [c1, c2, c3] = lab.clusters;

/** One namespace name in each cluster. They go when the test ends; or with no test given, when the file does. */
export async function workspacesIn(clusters: readonly Cluster[], t?: TestContext): Promise<Workspace[]> {
  const created = await Workspace.createAcross(clusters, "test");
  const remove = () => settleAll(created.map((each) => each.remove()));
  if (t) t.after(remove);
  else after(remove);
  return created;
}

export async function workspaceIn(cluster: Cluster, t?: TestContext): Promise<Workspace> {
  const [created] = await workspacesIn([cluster], t);
  return created;
}

/** The NAT before a node or host, for the test to change. It is reset when the test ends. */
export function natOf(t: TestContext, name: string): Nat {
  const nat = lab.nat(name);
  t.after(() => nat.reset());
  return nat;
}
