/** Before an install, the doctor listens on a link's ports on every node, and has each node try those of the next. */
import type { Node, Pod } from "../../../api/kinds.ts";
import { linkPorts } from "../../../api/names.ts";
import type { NodeFacts, TakenPort, Target } from "../../../image/tools/questions.ts";
import { COMMON_MTUS } from "../../../link/protocol/paths/path-size.ts";
import { parseAddress } from "../../../link/wire/ip/address.ts";
import { outerBytes } from "../../../link/wire/ip/udp.ts";
import { settleAll } from "../../../process/attempts.ts";
import { ask, follow, fromEach } from "../cluster/ask.ts";
import type { Installation } from "../cluster/installation.ts";
import type { Finding } from "../health/findings.ts";
import { aboutNode } from "../health/findings.ts";
import { describeNarrowing, openPorts } from "../health/paths.ts";

/** A node, with the pod that listens and sends in its network. */
export interface ProbeHost {
  readonly node: Node;
  readonly pod: Pod;
  readonly facts: NodeFacts;
}

const PATIENCE_MS = 2_000;

export async function portFindings(
  installation: Installation,
  probeHosts: readonly ProbeHost[],
  first: number,
): Promise<Finding[]> {
  const { server, client, relay } = linkPorts(first);
  const ports = { udp: [server, client, relay], tcp: [relay] };
  const stopping = new AbortController();
  const listeners = probeHosts.map(({ pod }) => {
    const { promise, resolve, reject } = Promise.withResolvers<TakenPort[]>();
    const ended = follow(installation, pod, ["listen", ports], resolve, stopping.signal);
    return { taken: promise, ended: ended.then(() => resolve([]), reject) };
  });
  try {
    const taken = await settleAll(listeners.map((it) => it.taken));
    const inUse = probeHosts.flatMap(({ node: { metadata } }, index) =>
      (taken[index] ?? []).map(
        ({ protocol, port }): Finding => ({
          severity: "failure",
          check: "ports",
          ...aboutNode(metadata.name),
          cause: `another program has ${protocol.toUpperCase()} port ${port}`,
          mend: "Stop that program, or give the link other ports with defaultLink.spec.port.",
        }),
      ),
    );
    const blocked = await fromEach(
      probeHosts.length > 1 ? [...probeHosts.entries()] : [],
      ([index, near]) => {
        const next = (index + 1) % probeHosts.length;
        const isFree = (protocol: string, port: number): boolean =>
          !taken[next]?.some((it) => it.protocol === protocol && it.port === port);
        const freePorts = (["udp", "tcp"] as const).flatMap((protocol) =>
          ports[protocol].filter((port) => isFree(protocol, port)).map((port) => ({ protocol, port })),
        );
        return tryPorts(installation, near, probeHosts[next] ?? near, freePorts, first);
      },
    );
    return [...inUse, ...blocked];
  } finally {
    stopping.abort();
    await settleAll(listeners.map(({ ended }) => ended));
  }
}

async function tryPorts(
  installation: Installation,
  near: ProbeHost,
  far: ProbeHost,
  freePorts: readonly TakenPort[],
  first: number,
): Promise<Finding[]> {
  const host = addressOf(far.node);
  const [from, to] = [near.node.metadata.name, far.node.metadata.name];
  if (!host) return [];
  const passing = async <T extends Target>(targets: readonly T[]): Promise<T[]> => {
    const answers = await ask(installation, near.pod, "reach", { targets, patienceMs: PATIENCE_MS });
    return targets.filter((_, index) => answers.some((it) => it.index === index && it.ok));
  };
  const about = { subject: `node ${from}`, nodes: [from, to] };
  const targets = freePorts.map((port) => ({ ...port, host }));
  const open = await passing(targets);
  const findings = targets
    .filter((target) => !open.includes(target))
    .map(
      ({ protocol, port }): Finding => ({
        ...about,
        severity: "failure",
        check: "ports",
        cause: `node ${to} does not answer at ${protocol.toUpperCase()} port ${port} of ${host}: the port is blocked`,
        mend: openPorts(undefined, first),
      }),
    );

  // Linux sets Don't Fragment on these, and cuts them up once an ICMP error asks for that. So only a black hole loses them.
  const [udp, device] = [open.find(({ protocol }) => protocol === "udp"), interfaceOf(near)];
  if (!udp || !device) return findings;
  const overhead = outerBytes({ address: parseAddress(host) });
  const sizes = [device.mtu, ...COMMON_MTUS.filter((size) => size < device.mtu)];
  const [largest] = await passing(sizes.map((size) => ({ ...udp, bytes: size - overhead })));
  const mtu = (largest?.bytes ?? 0) + overhead;
  if (mtu === device.mtu) return findings;
  return [
    ...findings,
    { ...about, ...describeNarrowing(`node ${to}`, { mtu, ceiling: device.mtu, underlay: device.name }) },
  ];
}

function addressOf({ status }: Node): string | undefined {
  const addresses = status?.addresses ?? [];
  return ["InternalIP", "ExternalIP"].flatMap((kind) => addresses.filter(({ type }) => type === kind))[0]
    ?.address;
}

function interfaceOf({ node, facts }: ProbeHost): NodeFacts["interfaces"][number] | undefined {
  return facts.interfaces.find(({ addresses }) => addresses.includes(addressOf(node) ?? ""));
}
