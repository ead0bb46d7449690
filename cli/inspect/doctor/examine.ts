/**
 * The doctor runs every check that the cluster allows. It asks a node through its agent, and starts a privileged
 * pod on a node that has none.
 */

import { type Node, type Pod, SERVICE_CIDRS } from "../../../api/kinds.ts";
import { formatPrefix, overlaps, type Prefix, parsePrefix } from "../../../link/wire/ip/address.ts";
import { messageOf } from "../../../process/errors.ts";
import { interruption } from "../../../process/interrupt.ts";
import { remark, some } from "../../output.ts";
import { askOne, fromEach, type NoAnswer } from "../cluster/ask.ts";
import { chooseNodes } from "../cluster/choose-nodes.ts";
import { componentOf, findRolePods, type Installation, isInstalled } from "../cluster/installation.ts";
import { Scratch, type ScratchOptions, whyNotStarted } from "../cluster/scratch.ts";
import {
  aboutNode,
  affectedNodes,
  CHECKS,
  type Check,
  distinct,
  type Finding,
  hasFailure,
} from "../health/findings.ts";
import { kubeletFindings } from "../health/kubelets.ts";
import { withoutSymptoms } from "../health/paths.ts";
import { resourceFindings } from "../health/resources.ts";
import { linkFindings } from "./link-checks.ts";
import { type Examined, nodeFindings, suspectFirewalls } from "./node-checks.ts";
import { type ProbeHost, portFindings } from "./port-checks.ts";

export interface DoctorOptions extends ScratchOptions {
  readonly cidr: readonly Prefix[];
  readonly port: number;
  readonly cniConfDir?: string;
  /** False: it starts no pod. */
  readonly pods: boolean;
}

export interface Diagnosis {
  readonly ok: boolean;
  readonly installed: boolean;
  /** Those that answered. */
  readonly nodes: readonly string[];
  readonly checks: readonly {
    readonly name: Check;
    readonly result: "passed" | "warning" | "failure" | "skipped";
  }[];
  readonly findings: readonly Finding[];
}

const OLDEST_KUBERNETES = "v1.33";
const USUAL_CNI_CONF_DIR = "/etc/cni/net.d";

export async function examine(
  installation: Installation,
  names: readonly string[],
  options: DoctorOptions,
): Promise<Diagnosis> {
  const installed = isInstalled(installation);
  const reported = installed
    ? [...resourceFindings(installation), ...(await kubeletFindings(installation))]
    : [];
  const ofResources = reported.filter(
    ({ nodes }) => names.length === 0 || !nodes?.length || nodes.some((node) => names.includes(node)),
  );
  const unhealthy = affectedNodes(ofResources);
  const nodes = await chooseNodes(installation, names, options.maxNodes, unhealthy);
  const chosen = nodes.map(({ metadata }) => metadata.name);
  const ranges = installed ? installation.prefixes.map(({ spec }) => parsePrefix(spec.cidr)) : options.cidr;
  const examiner = new Examiner(installation, ranges);

  const agents = findRolePods(installation, { role: "client" }).filter(({ node }) => chosen.includes(node));
  const [, ofLinks] = await Promise.all([
    examiner.ask(agents, true),
    installed
      ? linkFindings(installation, chosen, (error, { node }) => examiner.noteSilence(node, error))
      : [],
  ]);
  const wantsAgent = (name: string): boolean =>
    !installed || names.includes(name) || installation.clients.some(({ spec }) => spec.node === name);
  const bare = nodes.filter(
    ({ metadata: { name } }) => wantsAgent(name) && !agents.some(({ node }) => node === name),
  );
  const ofPorts = bare.length > 0 && options.pods ? await examiner.examineWithoutAgent(bare, options) : [];

  const { examined, silences } = examiner;
  const ofNodes = nodeFindings(examined, ranges);
  const isRepeated = ({ check, nodes: [node] = [] }: Finding): boolean =>
    check === "cni" && ofNodes.some((it) => it.check === check && it.nodes?.[0] === node);
  const found = withoutSymptoms([
    ...ofNodes,
    ...ofResources.filter((it) => !isRepeated(it)),
    ...(installed ? [] : await clusterFindings(installation, nodes, ranges)),
    ...silences,
    ...ofPorts,
    ...ofLinks,
  ]);
  const findings = distinct([...found, ...suspectFirewalls(examined, found)]);

  const isSkipped = (name: Check): boolean => {
    if (name === "install" || name === "pools" || name === "peers") return !installed;
    if (name === "ports" || name === "mtu" || name === "clock")
      return examined.length < 2 && (!installed || examined.length === 0);
    return name === "proxy" ? !examined.some(({ facts }) => facts.proxy) : examined.length === 0;
  };
  const checks = (Object.keys(CHECKS) as Check[]).map((name) => {
    const own = findings.filter(({ check }) => check === name);
    const result = hasFailure(own)
      ? "failure"
      : own.length > 0
        ? "warning"
        : isSkipped(name)
          ? "skipped"
          : "passed";
    return { name, result } as const;
  });
  return { ok: !hasFailure(findings), installed, nodes: examined.map(({ node }) => node), checks, findings };
}

/** The examiner collects the facts of nodes, and a finding for each node that does not answer. */
class Examiner {
  readonly examined: Examined[] = [];
  readonly silences: Finding[] = [];
  readonly #installation: Installation;
  readonly #ranges: readonly Prefix[];

  constructor(installation: Installation, ranges: readonly Prefix[]) {
    this.#installation = installation;
    this.#ranges = ranges;
  }

  async ask(pods: readonly { node: string; pod: Pod }[], hasAgent: boolean): Promise<void> {
    const examineOne = async ({ node, pod }: { node: string; pod: Pod }): Promise<Examined[]> => {
      const facts = await askOne(this.#installation, pod, "node", {
        prefixes: this.#ranges.map(formatPrefix),
      });
      const clockOffsetMs = facts.time - Date.now();
      const lacks = hasAgent ? undefined : await askOne(this.#installation, pod, "kernel", {});
      return [{ node, facts, clockOffsetMs, lacks, hasAgent }];
    };
    this.examined.push(
      ...(await fromEach(pods, examineOne, (error, { node }) => this.noteSilence(node, error))),
    );
  }

  /** Before an install, these pods also try the ports, and what they find there is returned. */
  async examineWithoutAgent(nodes: readonly Node[], options: DoctorOptions): Promise<Finding[]> {
    const installation = this.#installation;
    const agent = installation.pods.find((pod) => componentOf(pod) === "agent");
    const installedDir = agent?.spec?.volumes?.find(({ name }) => name === "cni-conf")?.hostPath?.path;
    const cniConfDir = options.cniConfDir ?? installedDir ?? USUAL_CNI_CONF_DIR;
    try {
      await using scratch = await Scratch.open(installation, "doctor", options);
      remark(`Starting a privileged pod on ${some(nodes.map(({ metadata }) => metadata.name))}.`);
      const pods = await scratch.startPods(
        nodes.map(({ metadata }, index) => ({
          name: `${index}`,
          node: metadata.name,
          listen: {},
          hostNetwork: true,
          cniConfDir,
        })),
      );
      const started = pods.flatMap((pod) => {
        const [node = "", failure] = [pod.spec?.nodeName, whyNotStarted(pod)];
        if (failure) this.noteSilence(node, new Error(failure));
        return failure ? [] : { node, pod };
      });
      await this.ask(started, false);
      const probeHosts = nodes.flatMap((node): ProbeHost[] => {
        const isHere = (it: { node: string }): boolean => it.node === node.metadata.name;
        const [pod, facts] = [started.find(isHere)?.pod, this.examined.find(isHere)?.facts];
        return pod && facts ? [{ node, pod, facts }] : [];
      });
      return isInstalled(installation) ? [] : await portFindings(installation, probeHosts, options.port);
    } catch (error) {
      // After an install, there is much else to tell.
      if (!isInstalled(installation) || interruption()?.aborted) throw error;
      for (const { metadata } of nodes) this.noteSilence(metadata.name, new Error(messageOf(error)));
      return [];
    }
  }

  noteSilence(node: string, { message }: NoAnswer): void {
    const mend =
      "See that the node is up, that the API server reaches its kubelet, and that it can pull the image.";
    const cause = `it could not be checked: ${message}`;
    this.silences.push({ severity: "failure", check: "install", ...aboutNode(node), cause, mend });
  }
}

/** What the chart and the operator would otherwise be the first to say. */
async function clusterFindings(
  { api }: Installation,
  nodes: readonly Node[],
  ranges: readonly Prefix[],
): Promise<Finding[]> {
  const old = nodes.flatMap(({ metadata: { name }, status }): Finding[] => {
    const version = status?.nodeInfo?.kubeletVersion ?? "";
    if (version.localeCompare(OLDEST_KUBERNETES, "en", { numeric: true }) >= 0) return [];
    const mend = `Upgrade to Kubernetes ${OLDEST_KUBERNETES} or later.`;
    const cause = `its kubelet is ${version}`;
    return [{ severity: "warning", check: "install", ...aboutNode(name), cause, mend }];
  });
  const services = (await api.list(SERVICE_CIDRS).catch(() => [])).flatMap(({ spec }) => spec?.cidrs ?? []);
  const clashes = ranges.flatMap((range) =>
    services
      .filter((text) => overlaps(range, parsePrefix(text)))
      .map(
        (text): Finding => ({
          severity: "failure",
          check: "ranges",
          subject: "the cluster",
          cause: `its Services' range ${text} overlaps the pods' range ${formatPrefix(range)}`,
          mend: "Choose another range, with defaultLink.ipv4.cidr or defaultLink.ipv6.cidr.",
        }),
      ),
  );
  return [...old, ...clashes];
}
