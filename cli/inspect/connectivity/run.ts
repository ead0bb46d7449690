/** A run starts the probe pods, has each make its trials, and judges the answers. */
import { isIP } from "node:net";
import type { Pod } from "../../../api/kinds.ts";
import { ANNOTATIONS, GROUP } from "../../../api/names.ts";
import { SERVICES } from "../../../api/upstream/multicluster.ts";
import { NETWORK_POLICIES } from "../../../api/upstream/network-policy.ts";
import type { Reach } from "../../../image/tools/questions.ts";
import { remark, some } from "../../output.ts";
import { ask, fromEach } from "../cluster/ask.ts";
import type { Installation } from "../cluster/installation.ts";
import { RUN_LABEL, Scratch, type ScratchOptions, whyNotStarted } from "../cluster/scratch.ts";
import { addressesOf, PROBE_PORT, type Probes, planTrials, type Trial, titleOf } from "./matrix.ts";

export const SKIPPABLE = ["nodes", "dns", "policy"] as const;

export interface ConnectivityOptions extends ScratchOptions {
  readonly link?: string;
  readonly hostPort: number;
  readonly skip: readonly (typeof SKIPPABLE)[number][];
}

export interface Outcome {
  readonly test: string;
  readonly family?: "IPv4" | "IPv6";
  readonly from: string;
  readonly to: string;
  readonly ok: boolean;
  readonly milliseconds?: number;
  readonly error?: string;
}

const PART_LABEL = `${GROUP}/part`;
/** A new Service or pod takes the network a moment. What must stay silent is tried last, and only once. */
const PATIENCE_MS = { answer: 10_000, silence: 0 } as const;
/** So that a question fits in a URL, and is answered in time even if all of it fails. */
const TARGETS_AT_ONCE = 64;

export async function runMatrix(
  installation: Installation,
  nodes: readonly string[],
  options: ConnectivityOptions,
): Promise<Outcome[]> {
  await using scratch = await Scratch.open(installation, "probe", options);
  remark(`Starting probes on ${some(nodes)}, in namespace ${scratch.namespace}.`);
  const { probes, unstarted } = await startProbes(scratch, nodes, options);
  const trials = planTrials(probes);
  remark(`Making ${trials.length} trials.`);
  const outcomes = [...unstarted];
  for (const kind of ["answer", "silence"] as const) {
    const round = trials.filter(({ expect }) => (expect === "silence") === (kind === "silence"));
    const byProbe = [...Map.groupBy(round, ({ from }) => from)];
    const onSilence = ({ message }: Error, [pod]: readonly [Pod, unknown]): void =>
      void outcomes.push(failureOf(pod, message));
    outcomes.push(
      ...(await fromEach(
        byProbe,
        ([pod, own]) => tryAll(installation, pod, own, PATIENCE_MS[kind]),
        onSilence,
      )),
    );
  }
  return outcomes;
}

async function startProbes(
  scratch: Scratch,
  nodes: readonly string[],
  { link, hostPort, skip }: ConnectivityOptions,
): Promise<{ probes: Probes; unstarted: Outcome[] }> {
  const [first = "", last = first] = [nodes[0], nodes.at(-1)];
  const selector = (part: string): Record<string, string> => ({
    [RUN_LABEL]: scratch.id,
    [PART_LABEL]: part,
  });
  const listen = { tcp: [PROBE_PORT], udp: [PROBE_PORT] };
  const annotations = link ? { [ANNOTATIONS.link]: link } : undefined;
  const plan = (name: string, node: string, part: string) => ({
    name,
    node,
    listen,
    annotations,
    labels: selector(part),
  });
  const withHosts = !skip.includes("nodes");

  const ports = ["TCP", "UDP"].map((protocol) => ({
    name: protocol.toLowerCase(),
    protocol,
    port: PROBE_PORT,
  }));
  const type = withHosts ? "NodePort" : "ClusterIP";
  const service = await scratch.create(SERVICES, "echo", {
    spec: { type, ipFamilyPolicy: "PreferDualStack", selector: selector("backend"), ports },
  });
  if (!skip.includes("policy")) {
    const ingress = [{ from: [{ podSelector: { matchLabels: selector("admitted") } }] }];
    await scratch.create(NETWORK_POLICIES, "guard", {
      spec: { podSelector: { matchLabels: selector("guarded") }, ingress },
    });
  }
  const all = await scratch.startPods([
    plan("twin", first, "admitted"),
    ...nodes.map((node, index) => plan(`pod-${index}`, node, "backend")),
    ...(skip.includes("policy") ? [] : [plan("guarded", last, "guarded")]),
    ...(withHosts ? nodes : []).map((node, index) => ({
      name: `node-${index}`,
      node,
      listen: { tcp: [hostPort] },
      hostNetwork: true,
    })),
  ]);
  const running = all.filter((pod) => !whyNotStarted(pod));
  const playing = (part: string): Pod[] =>
    running.filter(({ metadata }) => metadata.labels?.[PART_LABEL] === part);
  const probes = {
    pods: [...playing("admitted"), ...playing("backend")],
    hosts: running.filter(({ spec }) => spec?.hostNetwork),
    guarded: playing("admitted").length > 0 ? playing("guarded")[0] : undefined,
    service: {
      name: service.metadata.name,
      clusterIPs: service.spec?.clusterIPs ?? [],
      nodePort: service.spec?.ports?.[0]?.nodePort,
    },
    hostPort,
    withDns: !skip.includes("dns"),
  };
  return {
    probes,
    unstarted: all.flatMap((pod) => (running.includes(pod) ? [] : failureOf(pod, whyNotStarted(pod)))),
  };
}

async function tryAll(
  installation: Installation,
  pod: Pod,
  trials: readonly Trial[],
  patienceMs: number,
): Promise<Outcome[]> {
  const outcomes: Outcome[] = [];
  for (let start = 0; start < trials.length; start += TARGETS_AT_ONCE) {
    const batch = trials.slice(start, start + TARGETS_AT_ONCE);
    const answers = await ask(installation, pod, "reach", {
      targets: batch.map(({ target }) => target),
      patienceMs,
    });
    outcomes.push(
      ...batch.map((trial, index) =>
        judge(
          trial,
          answers.find((it) => it.index === index),
        ),
      ),
    );
  }
  return outcomes;
}

export function judge({ test, from, to, target, expect }: Trial, reach: Reach | undefined): Outcome {
  const family = isIP(target.host) ? (`IPv${isIP(target.host)}` as Outcome["family"]) : undefined;
  const about = { test, family, from: titleOf(from), to };
  const failed = (error: string): Outcome => ({ ...about, ok: false, error });
  if (!reach) return failed("the probe gave no result");
  if (expect === "silence")
    return reach.ok ? failed("it was answered: the policy is not enforced") : { ...about, ok: true };
  if (!reach.ok) return failed(reach.error);
  if (expect === "own address" && !addressesOf(from).includes(reach.seenAs ?? ""))
    return failed(`it arrived from ${reach.seenAs}, which is not the pod's address`);
  return { ...about, ok: true, milliseconds: reach.milliseconds };
}

function failureOf(pod: Pod, error: string | undefined): Outcome {
  return { test: "probes run", from: titleOf(pod), to: titleOf(pod), ok: false, error };
}
