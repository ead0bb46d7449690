/** The verdict on a connection combines the source's egress policies with the destination's ingress policies. */
import type { AllowedService, PolicyVerdict } from "../../../kube/agent-questions.ts";
import { some } from "../../output.ts";
import { serviceName } from "../cluster/pod-names.ts";
import type { Finding } from "../health/findings.ts";

export interface Service {
  readonly protocol: number;
  readonly port?: number;
}

export interface PolicySide extends PolicyVerdict {
  readonly direction: "ingress" | "egress";
  /** The pod that they isolate. */
  readonly pod: string;
}

export interface PolicyReport {
  /** "partial": some ports are open, and the user named none. */
  readonly verdict: "unselected" | "allowed" | "partial" | "denied";
  readonly summary: string;
  readonly sides: readonly PolicySide[];
}

const EVERY_PORT = [0, 65_535] as const;

export function judgePolicies(all: readonly PolicySide[], service: Service | undefined): PolicyReport {
  const sides = all.filter(({ policies }) => policies.length > 0);
  if (sides.length === 0)
    return { verdict: "unselected", summary: "no NetworkPolicy selects this traffic", sides };
  const asked: AllowedService = service
    ? {
        protocol: service.protocol,
        ports: service.port === undefined ? undefined : [[service.port, service.port]],
      }
    : {};
  const what = service ? serviceName(service.protocol, service.port) : "all traffic";
  const blockers = sides.filter(({ allowed }) => intersect([asked], allowed).length === 0);
  const open = sides.reduce((left, { allowed }) => intersect(left, allowed), [asked]);
  if (open.length === 0) {
    const by = (blockers.length > 0 ? blockers : sides).map(describeSide).join(", and by ");
    return { verdict: "denied", summary: `${what} is denied by ${by}`, sides };
  }
  const by = sides.map(describeSide).join(", and by ");
  const isWhole =
    service?.port !== undefined || open.some(({ protocol, ports }) => protocol === asked.protocol && !ports);
  if (isWhole) return { verdict: "allowed", summary: `${what} is allowed by ${by}`, sides };
  return { verdict: "partial", summary: `only ${describeServices(open)} is allowed by ${by}`, sides };
}

export function policyFindings({ verdict, summary, sides }: PolicyReport, subject: string): Finding[] {
  if (verdict !== "denied") return [];
  const open = sides.flatMap(({ allowed }) => allowed).filter(({ protocol }) => protocol !== undefined);
  const hint = open.length > 0 ? ` Between these two, the policies name only ${describeServices(open)}.` : "";
  const mend = `Add a rule that allows it, to one of those policies or to a new one that selects the same pod.${hint}`;
  return [{ severity: "failure", check: "policy", subject, cause: summary, mend }];
}

function describeSide({ policies, direction, pod, fault }: PolicySide): string {
  const names = `${policies.length === 1 ? "NetworkPolicy" : "NetworkPolicies"} ${some(policies, 5)}`;
  return `${names} (${direction} of ${pod}${fault ? `, which is closed because ${fault}` : ""})`;
}

function describeServices(services: readonly AllowedService[]): string {
  const names = services.flatMap(({ protocol = 0, ports = [EVERY_PORT] }) =>
    ports.map(([first, last]) => serviceName(protocol, first === last ? first : `${first}-${last}`)),
  );
  return some([...new Set(names)], 8);
}

function intersect(left: readonly AllowedService[], right: readonly AllowedService[]): AllowedService[] {
  return left.flatMap((a) =>
    right.flatMap((b) => {
      const protocol = a.protocol ?? b.protocol;
      if ((b.protocol ?? protocol) !== protocol) return [];
      if (!a.ports || !b.ports) return { protocol, ports: a.ports ?? b.ports };
      const ports = a.ports
        .flatMap(([first, last]) =>
          (b.ports ?? []).map(([from, to]) => [Math.max(first, from), Math.min(last, to)] as const),
        )
        .filter(([first, last]) => first <= last);
      return ports.length > 0 ? { protocol, ports } : [];
    }),
  );
}
