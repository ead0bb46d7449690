/** What many NetworkPolicies cost a flow: the same two pods, with one and with a thousand on the receiver. */

import { waitFor } from "../../process/wait.ts";
import type { RunningPod, Workspace } from "../fixtures/pods.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { Metrics } from "../probes/metrics.ts";
import { IPERF_PORT, type Route } from "../probes/traffic.ts";
import { interleave } from "./case.ts";
import { TCP_THROUGHPUT } from "./measure.ts";
import { ratioOf, type Spread, spreadOf } from "./statistics.ts";

export interface PolicyRow {
  readonly policies: number;
  readonly measure: string;
  readonly unit: string;
  readonly withOne: Spread;
  readonly withAll: Spread;
  /** With all, over with one. */
  readonly ratio: Spread;
}

export interface PolicySetting {
  readonly workspace: Workspace;
  readonly receiver: RunningPod;
  readonly receiverNode: Sandbox;
  readonly route: Route;
}

const POLICIES = 1000;
const LABEL = "policies";

/** A label on the receiver decides how many select it, so that the two cases can take turns. */
export async function measurePolicies(
  setting: PolicySetting,
  rounds: number,
  tell: (doing: string) => void,
): Promise<PolicyRow> {
  const { workspace, receiver, receiverNode, route } = setting;
  const rulesWhen = async (what: string, isRight: (rules: number) => boolean): Promise<number> => {
    const check = async (): Promise<number | undefined> => {
      const metrics = await Metrics.scrape([receiverNode]);
      const value = (name: string): number => metrics.sum(`aerolink_policy_${name}`);
      const applied =
        value("in_sync") === 1 && value("applied_policies") >= POLICIES && value("isolated_interfaces") > 0;
      return applied && isRight(value("rules")) ? value("rules") : undefined;
    };
    return waitFor(`the receiver's node to apply ${what}`, check, { timeoutMs: 120_000 });
  };
  const select = (value: string): Promise<string> =>
    workspace.kubectl(["label", "--overwrite", "pod", receiver.name, `${LABEL}=${value}`]);

  tell(`creating ${POLICIES} policies`);
  await select("one");
  await workspace.cluster.apply(
    ...Array.from({ length: POLICIES }, (_, index) => policy(workspace.name, index)),
  );
  const rulesOfOne = await rulesWhen("one policy", () => true);

  const under = (which: "one" | "all") => async (): Promise<number> => {
    tell(`with ${which} of them`);
    await select(which);
    await rulesWhen(`${which} of the policies`, (rules) =>
      which === "one" ? rules === rulesOfOne : rules > rulesOfOne,
    );
    return TCP_THROUGHPUT.take(route);
  };
  const samples = await interleave(rounds, { one: under("one"), all: under("all") });
  const { name: measure, unit } = TCP_THROUGHPUT;
  return {
    policies: POLICIES,
    measure,
    unit,
    withOne: spreadOf(samples.one),
    withAll: spreadOf(samples.all),
    ratio: ratioOf(samples.all, samples.one),
  };
}

/** Each opens a port of its own to a range of its own. Only the last lets the sender in. */
function policy(namespace: string, index: number): object {
  const last = index === POLICIES - 1;
  const from = last
    ? { podSelector: {} }
    : { ipBlock: { cidr: `198.19.${128 + (index >> 5)}.${(index & 31) * 8}/30` } };
  return {
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name: `policy-${String(index).padStart(4, "0")}`, namespace },
    spec: {
      podSelector: {
        matchExpressions: [{ key: LABEL, operator: "In", values: last ? ["one", "all"] : ["all"] }],
      },
      ingress: [{ from: [from], ports: [{ port: last ? IPERF_PORT : 10_000 + 2 * index }] }],
    },
  };
}
