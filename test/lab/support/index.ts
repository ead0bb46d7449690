/** What a lab test needs. `npm test` has brought the lab up, with Aerolink installed. */
import { after, type TestContext } from "node:test";
import { Workspace } from "../../../lab/fixtures/pods.ts";
import { dropInSwitch } from "../../../lab/fixtures/switch-filter.ts";
import { Lab } from "../../../lab/lab.ts";
import { allHosts } from "../../../lab/topology.ts";

export { isReady, readyCondition } from "../../../kube/resources/conditions.ts";
export { NAMESPACE } from "../../../lab/install.ts";
export { capture, isDirect } from "../../../lab/probes/capture.ts";
export { Metrics, withShares } from "../../../lab/probes/metrics.ts";
export { ping, tcpThroughput } from "../../../lab/probes/traffic.ts";
export { attempt, run, startUntil } from "../../../lab/support/run.ts";
export { waitFor } from "../../../process/wait.ts";

export const lab = Lab.open();
export const cluster = lab.cluster();
/** The same tests run in a lab of each protocol. */
export const isOmni = lab.topology.options.protocol === "omni";

/** A namespace that goes, with its pods, when the test ends; or with no test given, when the file or suite does. */
export async function workspace(t?: TestContext, labels?: Record<string, string>): Promise<Workspace> {
  const created = await Workspace.createUnique(cluster, "test", labels);
  if (t) t.after(() => created.remove());
  else after(() => created.remove());
  return created;
}

/**
 * Drops the frames that match any nftables expression, such as `udp sport 8061 udp dport 8061`, until the
 * result is called or the test ends.
 */
export async function dropOnWire(t: TestContext, ...matches: string[]): Promise<() => Promise<void>> {
  const ports = allHosts(lab.topology).flatMap((host) =>
    lab.topology.underlays.map((underlay) => `${host.name}-${underlay.name}`),
  );
  const heal = await dropInSwitch(ports, ["ingress"], matches);
  t.after(heal);
  return heal;
}
