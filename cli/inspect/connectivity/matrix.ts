/** The matrix is the list of trials: which probe pod calls which address, and what it should get. */
import { isIP } from "node:net";
import type { Pod } from "../../../api/kinds.ts";
import type { Target } from "../../../image/tools/questions.ts";

export interface Probes {
  /** One on each node, and a second on the first. */
  readonly pods: readonly Pod[];
  /** One in each node's own network. */
  readonly hosts: readonly Pod[];
  /** A policy admits only the first of `pods`. */
  readonly guarded?: Pod;
  readonly service: {
    readonly name: string;
    readonly clusterIPs: readonly string[];
    readonly nodePort?: number;
  };
  /** Where `hosts` listen. */
  readonly hostPort: number;
  readonly withDns: boolean;
}

export interface Trial {
  readonly test: string;
  readonly from: Pod;
  readonly to: string;
  readonly target: Target;
  readonly expect: "answer" | "own address" | "silence";
}

export const PROBE_PORT = 8080;
/** Several packets at any MTU: the first is fragmented, and the second needs TCP's segments to fit. */
const LARGE = { udp: 10_000, tcp: 256 << 10 } as const;

export function planTrials({ pods, hosts, guarded, service, hostPort, withDns }: Probes): Trial[] {
  const trials: Trial[] = [];
  const add = (
    test: string,
    from: Pod,
    to: string,
    addresses: readonly string[],
    how: Partial<Target & Trial> = {},
  ): void => {
    const { protocol = "tcp", port = PROBE_PORT, bytes, expect = "answer" } = how;
    const families = addressesOf(from).map(isIP);
    for (const host of addresses.filter((it) => protocol === "dns" || families.includes(isIP(it))))
      trials.push({ test, from, to, target: { protocol, host, port, bytes }, expect });
  };
  for (const from of pods) {
    for (const to of pods.filter((it) => it !== from)) {
      const test = nodeOf(from) === nodeOf(to) ? "pod to pod, one node" : "pod to pod";
      const tries = (suffix: string, how: Partial<Target & Trial>): void =>
        add(`${test}, ${suffix}`, from, titleOf(to), addressesOf(to), how);
      tries("TCP", { expect: "own address" });
      tries("UDP", { protocol: "udp", expect: "own address" });
      tries("large TCP", { bytes: LARGE.tcp });
      tries("large UDP", { protocol: "udp", bytes: LARGE.udp });
    }
    for (const to of hosts) add("pod to node", from, titleOf(to), addressesOf(to), { port: hostPort });
    add("pod to Service, TCP", from, service.name, service.clusterIPs);
    add("pod to Service, UDP", from, service.name, service.clusterIPs, { protocol: "udp" });
    if (withDns) add("DNS", from, service.name, [service.name], { protocol: "dns" });
    if (guarded) {
      const [test, expect] =
        from === pods[0]
          ? (["NetworkPolicy admits", "answer"] as const)
          : (["NetworkPolicy denies", "silence"] as const);
      add(test, from, titleOf(guarded), addressesOf(guarded), { expect });
    }
  }
  for (const from of hosts) {
    for (const to of pods) add("node to pod", from, titleOf(to), addressesOf(to));
    add("node to Service", from, service.name, service.clusterIPs);
    const families = service.clusterIPs.map(isIP);
    for (const to of service.nodePort ? hosts : [])
      add(
        "node to NodePort",
        from,
        titleOf(to),
        addressesOf(to).filter((it) => families.includes(isIP(it))),
        { port: service.nodePort },
      );
  }
  return trials;
}

export function addressesOf({ status }: Pod): string[] {
  return (status?.podIPs ?? []).map(({ ip }) => ip);
}

export function titleOf(pod: Pod): string {
  return `${pod.spec?.hostNetwork ? "node" : "a pod on"} ${nodeOf(pod)}`;
}

function nodeOf({ spec }: Pod): string | undefined {
  return spec?.nodeName;
}
