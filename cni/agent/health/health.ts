import { DEFAULT_LINK } from "../../../api/names.ts";
import { KERNEL_FORWARDING } from "../../../kube/resources/conditions.ts";
import { settleAll } from "../../../process/attempts.ts";
import type { Controller } from "../../../process/controller.ts";
import type { Enforcer } from "../../policy/enforcer.ts";
import { judgeProxy, PROXY_CONDITION } from "../cluster/kube-proxy.ts";
import { CONNTRACK_CONDITION, type ConntrackShares } from "../conntrack/shares.ts";
import type { AgentContext } from "../context.ts";
import type { HostReconciler } from "../host/reconciler.ts";
import type { Installer } from "../install/installer.ts";
import { NOT_SYNCED } from "../links/memberships.ts";
import type { NodeAddresses } from "../links/node-addresses.ts";
import { encryptionReport } from "./encryption-report.ts";
import { forwardingVerdict, IPV6_CONDITION, IPV6_VERDICTS } from "./node-conditions.ts";
import { CLOCK_CONDITION, clockVerdict, linkFault, type NodeHealth, verdictOn } from "./readiness.ts";
import type { RuntimeCheck } from "./runtime-check.ts";

/** The parts of the agent that its health depends on. */
export interface HealthParts extends AgentContext {
  readonly addresses: NodeAddresses;
  readonly installer: Installer;
  readonly runtimeCheck: RuntimeCheck;
  readonly host: HostReconciler;
  readonly policy: Enforcer;
  readonly shares: ConntrackShares;
  readonly controllers: Readonly<Record<"install" | "files", Controller>>;
}

/** Health sums up the agent's parts for its readiness probe, its metrics and its AeroClients' conditions. */
export class Health {
  readonly #parts: HealthParts;

  constructor(parts: HealthParts) {
    this.#parts = parts;
  }

  /** For the pod's probe, which gates a rolling upgrade. Another CNI's configuration is no reason to halt one. */
  whyNotReady(): string | undefined {
    const { memberships, installer, host, primary } = this.#parts;
    if (!memberships.synced) return NOT_SYNCED;
    const faults = memberships
      .all()
      .map((it) => ({ link: it.spec.name, fault: linkFault(it, host.hasIpv6) }));
    // One broken link among several must not hold up the others' upgrade, unless pods start on it by default.
    const usual = faults.find(({ link }) => primary && link === DEFAULT_LINK);
    const broken = faults.every(({ fault }) => fault) ? faults[0] : usual;
    if (broken?.fault) return `link ${broken.link}: ${broken.fault.message}`;
    const needsConfig = faults.length > 0 && !installer.displacedConfig();
    const installed = needsConfig ? installer.isConfigured() : installer.pluginHasRun;
    const installing = installed ? undefined : "installing the CNI files";
    const routing = host.failsClosed ? undefined : "setting up the node's rules and routes";
    return this.#installFailure() ?? this.#hostFailure() ?? installing ?? routing;
  }

  /** The node's links, and whether it can attach pods to each. */
  readiness(): [link: string, ready: boolean][] {
    const health = { ...this.#node(), remarks: [] };
    return this.#parts.memberships.all().map((it) => [it.spec.name, verdictOn(it, health).ok]);
  }

  /** Writes the status of each of the node's AeroClients, if it has changed. */
  async publish(): Promise<void> {
    const { memberships, host, addresses, store, cluster, shares, primary } = this.#parts;
    const health = this.#node();
    await settleAll(
      memberships.all().map(async (membership) => {
        const { spec, client, failure } = membership;
        // A restart is no news: the last agent's status stands until this one has joined or failed to.
        if (!client && !failure) return;
        const remarks = [...addresses.problems(spec.name), ...store.damaged.values()];
        const status = client?.status();
        const reported = { ...status, encryption: encryptionReport(membership) };
        await cluster.publishStatus(spec.name, verdictOn(membership, { ...health, remarks }), reported, {
          [IPV6_CONDITION]: IPV6_VERDICTS[host.ipv6],
          [CONNTRACK_CONDITION]: shares.verdict(),
          ...(status && {
            [CLOCK_CONDITION]: clockVerdict(status),
            [KERNEL_FORWARDING]: forwardingVerdict(status, spec.config.fastPath),
          }),
          ...(primary && { [PROXY_CONDITION]: judgeProxy(host.proxyConfig) }),
        });
      }),
    );
  }

  #installFailure(): string | undefined {
    const { controllers, runtimeCheck } = this.#parts;
    return controllers.install.failure ?? runtimeCheck.fault;
  }

  #hostFailure(): string | undefined {
    const { host, controllers, policy } = this.#parts;
    return host.failure ?? controllers.files.failure ?? policy.whyNotReady();
  }

  #node(): Omit<NodeHealth, "remarks"> {
    const { installer, host } = this.#parts;
    return {
      installFailure: this.#installFailure(),
      configured: installer.isConfigured(),
      foreignConfig: installer.foreignConfig(),
      displacedConfig: installer.displacedConfig(),
      hostFailure: this.#hostFailure(),
      hasIpv6: host.hasIpv6,
    };
  }
}
