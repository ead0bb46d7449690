/**
 * This controller runs each AeroLink. It assigns the link's ports and keys, deploys its Servers and Relays, and
 * writes the status from which all its roles configure themselves. A deleted link stays until its last pod has
 * gone.
 */
import { isDeepStrictEqual } from "node:util";
import { AERO_LINKS, type AeroLink, type AeroPrefix } from "../../api/kinds.ts";
import { clientName, LABELS } from "../../api/names.ts";
import { isTerminating } from "../../api/object.ts";
import { ApiError } from "../../kube/client/errors.ts";
import {
  ENCRYPTED,
  findCondition,
  isReady,
  KERNEL_FORWARDING,
  MTU_FITS,
  nextCondition,
  READY,
  unmet,
  type Verdict,
} from "../../kube/resources/conditions.ts";
import { hasLabels } from "../../kube/resources/selectors.ts";
import { encryptionMode, encryptionStage, isSwitching } from "../../kube/settings/encryption.ts";
import type { Controller } from "../../process/controller.ts";
import { chartConditions } from "../defaults/chart-record.ts";
import { Drain } from "../leases/drain.ts";
import { judgeAddresses, UNIQUE_ADDRESSES } from "../nodes/shared-addresses.ts";
import { peerPrefixesOf } from "../peers/ranges.ts";
import { describeHolders, isPodLease } from "../prefixes/usage.ts";
import { affects, type Context, LEASE_BATCH_MS, ownershipOf, wakeEach } from "../reconcile/context.ts";
import { hasFinalizer, setFinalizer } from "../reconcile/finalizer.ts";
import { writeStatus } from "../reconcile/status.ts";
import { tunnelPortsOf } from "../tunnels/status.ts";
import { Defaulter } from "./defaults/defaults.ts";
import { withoutMtu } from "./defaults/mtu.ts";
import { MissingLinks } from "./missing-links.ts";
import { guardedPortsOf } from "./ports/guarded-ports.ts";
import { blockClaim, formatClaims, ownClaims, type PortClaim } from "./ports/port-claims.ts";
import { type PortPlan, planPorts } from "./ports/ports.ts";
import { withBgpTransport } from "./status/bgp-transport.ts";
import { type EncryptionPlan, planEncryption } from "./status/encryption.ts";
import { judgeForwarding } from "./status/forwarding.ts";
import { planLinkRanges } from "./status/ranges.ts";
import { judgeLink, type RoleState, readyCount, roleFault } from "./status/readiness.ts";
import { planRelaySets, SHARDED } from "./status/relay-sets.ts";
import { withUnderlays } from "./status/underlays.ts";
import { isRestoredOver, type LinkRecord } from "./trust/record.ts";
import { type Recorded, storedRecord, updateRecord } from "./trust/record-store.ts";
import { TrustPlanner } from "./trust/status.ts";
import { AUTHENTICATED, peerRevocations } from "./trust/transitions.ts";
import { ensureAccess, hasAccess, removeAccess, watchAccess } from "./workloads/access-writer.ts";
import { linkOfWorkload, planWorkload, selectorOf, workloadName } from "./workloads/deployment.ts";
import { DeploymentWriter } from "./workloads/deployment-writer.ts";
import { listInfraNodes, place, type Role } from "./workloads/placement.ts";
import { WireGuardWriter } from "./workloads/wireguard-writer.ts";

/** Nothing tells us when a quota or an admission policy stops refusing a Deployment. */
const REFUSAL_RETRY_MS = 15_000;
/** Every agent reports a change of the link, so their reports are read no more often than this. */
const REPORT_BATCH_MS = 250;

export function linkController(context: Context): Controller {
  const controller: Controller = context.newController({
    name: "link",
    // One at a time, so that two links cannot take the same ports.
    concurrency: 1,
    reconcile: (name) => reconciler.reconcile(name),
  });
  const reconciler = new LinkReconciler(context, controller);
  watchAccess(context, controller);
  subscribe(context, controller);
  return controller;
}

function subscribe({ cluster }: Context, controller: Controller): void {
  const wake = (name: string | undefined): void => {
    if (name) controller.wake(name);
  };
  const wakeAll = (): void => wakeEach(controller, cluster.links);
  cluster.links.onChange((change) => {
    wake(change.object.metadata.name);
    if (affects(change, (link) => [ownClaims(link), formatClaims(link)])) wakeAll();
  });
  cluster.nodes.onChange((change) => {
    if (
      affects(change, ({ metadata, spec, status }) => [metadata.labels, metadata.annotations, spec, status])
    )
      wakeAll();
  });
  cluster.clients.onChange((change) => {
    if (affects(change, ({ status }) => status?.underlays)) wake(change.object.spec.link);
    else if (affects(change, ({ status }) => status))
      controller.wakeAfter(change.object.spec.link, REPORT_BATCH_MS);
  });
  cluster.prefixes.onChange(({ object }) => wake(object.spec.link));
  cluster.peers.onChange((change) => {
    if (
      affects(change, ({ spec, status }) => [spec.router, status?.acceptedPrefixes, status?.remote?.revoked])
    )
      wake(change.object.spec.link);
  });
  cluster.tunnels.onChange((change) => {
    if (affects(change, ({ spec, status }) => [spec, status?.acceptedPrefixes]))
      wake(change.object.spec.link);
  });
  cluster.infraPods.onChange(({ object }) => wake(object.metadata.labels?.[LABELS.link]));
  cluster.deployments.onChange(({ object }) => wake(linkOfWorkload(object.metadata.name)));
  cluster.daemonSets.onChange(({ object }) => wake(object.metadata.labels?.[LABELS.link]));
  cluster.wireGuardAccount.onChange(wakeAll);
  cluster.agentPods.onChange(() => {
    for (const link of cluster.links.values())
      if (isSwitching(encryptionStage(link))) controller.wakeAfter(link.metadata.name, REPORT_BATCH_MS);
  });
  cluster.budgets.onChange(({ object }) => wake(linkOfWorkload(object.metadata.name)));
}

class LinkReconciler {
  readonly #context: Context;
  readonly #controller: Controller;
  readonly #workloads: DeploymentWriter;
  readonly #wireGuard: WireGuardWriter;
  readonly #drain: Drain;
  readonly #trust: TrustPlanner;
  readonly #defaulter: Defaulter;
  readonly #missing: MissingLinks;
  /** The links that route a range only because pods still have leases in it. */
  readonly #withOrphanedRanges = new Set<string>();
  /** The plain links over which an encrypted one has been restored. Its record may arrive before its spec. */
  readonly #restoredEncrypted = new Set<string>();

  constructor(context: Context, controller: Controller) {
    this.#context = context;
    this.#controller = controller;
    this.#workloads = new DeploymentWriter(context);
    this.#wireGuard = new WireGuardWriter(context);
    this.#drain = new Drain(context.api, controller);
    this.#trust = new TrustPlanner(context, controller);
    this.#defaulter = new Defaulter(context, controller);
    this.#missing = new MissingLinks(context, controller);
    context.cluster.links.onChange(({ type, object }) => type === "deleted" && this.#drain.forget(object));
    context.cluster.leases.onChange(({ object: { spec } }) => {
      const link = context.cluster.links.get(spec.link);
      if (link && (isTerminating(link) || this.#withOrphanedRanges.has(spec.link)))
        controller.wakeAfter(spec.link, LEASE_BATCH_MS);
    });
  }

  async reconcile(name: string): Promise<void> {
    const { api, cluster } = this.#context;
    const cached = cluster.links.get(name);
    if (!cached) {
      this.#trust.forget(name);
      this.#restoredEncrypted.delete(name);
      this.#withOrphanedRanges.delete(name);
      if (await this.#missing.recover(name, storedRecord(this.#context, name))) return;
      const hasLeftovers =
        this.#workloads.exist(name) || this.#wireGuard.exist(name) || hasAccess(this.#context, name);
      if (hasLeftovers && !(await api.get(AERO_LINKS, name))) {
        await this.#workloads.remove(name);
        await this.#wireGuard.remove(name);
        await removeAccess(this.#context, name);
      }
      return;
    }
    const defaults = this.#defaulter.plan(cached);
    const link = await this.#defaulter.fill(await setFinalizer(api, AERO_LINKS, cached, true), defaults);
    if (isTerminating(link) && (await this.#isDrained(link))) {
      await this.#workloads.remove(name);
      await this.#wireGuard.remove(name);
      await setFinalizer(api, AERO_LINKS, link, false);
      return;
    }
    const ports = await this.#planPort(link);
    const overlapped = this.#trust.hasOverlapped(link);
    const specs = [link.spec, storedRecord(this.#context, name)?.spec];
    const recorded = await updateRecord(this.#context, link, { port: ports.port, defaults, overlapped });
    if (!recorded) return;
    if (encryptionMode(link) === "wireguard") this.#restoredEncrypted.delete(name);
    else if (isRestoredOver(recorded.record, link) && specs.some((it) => it?.encryption === "wireguard"))
      this.#restoredEncrypted.add(name);
    const server = await this.#runRole(link, "server", ports.port, recorded);
    const relay = await this.#runRole(link, "relay", ports.port, recorded);
    await this.#report(link, recorded.record, ports, server, relay);
    // Last, since roles do without these pods, and a refusal of them must not hold up the status.
    await this.#wireGuard.ensure(link);
  }

  async #isDrained(link: AeroLink): Promise<boolean> {
    const { name } = link.metadata;
    if (this.#context.cluster.leasesByLink.get(name).some(isPodLease)) return false;
    return !hasFinalizer(link) || this.#drain.finish(link, name, (leases) => leases);
  }

  async #planPort(link: AeroLink): Promise<PortPlan> {
    const { api, cluster, config } = this.#context;
    const reserved: PortClaim[] = [
      { first: config.agentHttpPort, count: 1, owner: "the agents' monitoring", protocol: "tcp" },
      { first: config.httpPort, count: 1, owner: "the operator's monitoring", protocol: "tcp" },
      ...this.#missing.awaited
        .filter((name) => name !== link.metadata.name)
        .flatMap((name) => blockClaim(name, storedRecord(this.#context, name)?.port)),
    ];
    const { port = storedRecord(this.#context, link.metadata.name)?.port } = link.spec;
    // Hosts and peers know a restored link by its recorded port, so it gets that one if it is free.
    const planAmong = (links: readonly AeroLink[]): PortPlan => {
      const recorded = planPorts({ ...link, spec: { ...link.spec, port } }, links, reserved);
      return recorded.port === port ? recorded : planPorts(link, links, reserved);
    };
    const plan = planAmong([...cluster.links.values()]);
    const isKept =
      plan.port === link.status?.port && isDeepStrictEqual(plan.underlays, link.status?.underlays);
    // The cache may not yet show the ports that we have just given to another link.
    return isKept ? plan : planAmong(await api.list(AERO_LINKS));
  }

  async #runRole(
    link: AeroLink,
    role: Role,
    port: number | undefined,
    { keys }: Recorded,
  ): Promise<RoleState> {
    const { cluster, config } = this.#context;
    const { name } = link.metadata;
    const selector = selectorOf(name, role);
    const pods = [...cluster.infraPods.values()].filter(({ metadata }) =>
      hasLabels(metadata.labels, selector),
    );
    const deployment = cluster.deployments.get({
      name: workloadName(name, role),
      namespace: config.namespace,
    });
    const state = { role, deployment, ...place(link, role, [...cluster.nodes.values()], pods) };
    if (port === undefined) return state;

    const ownership = ownershipOf(this.#context, link);
    try {
      const accountUid = await ensureAccess(this.#context, name, role, keys, ownership);
      // A selector that matches no node is most likely a mistake, and must not stop the pods that run.
      if (state.replicas === 0 && state.pods.some(({ spec }) => spec?.nodeName)) return state;
      const { replicas } = state;
      const workload = planWorkload({ link, role, port, replicas, accountUid, ownership, config });
      await this.#workloads.ensure(workload);
      return { ...state, templateDigest: workload.templateDigest };
    } catch (error) {
      if (!(error instanceof ApiError && [400, 403, 422].includes(error.code))) throw error;
      this.#controller.wakeAfter(name, REFUSAL_RETRY_MS);
      return { ...state, refusal: error.message };
    }
  }

  async #report(
    link: AeroLink,
    record: LinkRecord,
    ports: PortPlan,
    server: RoleState,
    relay: RoleState,
  ): Promise<void> {
    const { cluster } = this.#context;
    const { nodes, clients, sharedAddresses } = cluster;
    const { name } = link.metadata;
    const { identity } = record;
    const allPrefixes = [...cluster.prefixes.values()];
    const prefixes = allPrefixes
      .filter(({ spec }) => spec.link === name)
      .sort((a, b) => a.metadata.name.localeCompare(b.metadata.name));
    const ranges = planLinkRanges(name, record.prefixes ?? [], allPrefixes, cluster.leasesByLink.get(name));
    if (ranges.orphaned.length > 0) this.#withOrphanedRanges.add(name);
    else this.#withOrphanedRanges.delete(name);
    const infraNodes = listInfraNodes(
      link,
      identity,
      { server: server.hosts, relay: relay.hosts },
      sharedAddresses,
    );
    const trust = this.#trust.plan(link, record);
    const encryption = this.#planEncryption(link, [server, relay]);
    const peers = [...cluster.peers.values()];
    const tunnels = [...cluster.tunnels.values()];
    const located = ({ role, pods }: RoleState) =>
      infraNodes[role].map((it) =>
        withBgpTransport(withUnderlays(it, link, clients.get(clientName(it.node, name))), pods),
      );
    const facts = {
      observedGeneration: link.metadata.generation,
      port: ports.port,
      identity,
      defaults: record.defaults,
      ...trust.status,
      encryption: encryption.status,
      prefixes: [...ranges.accepted, ...ranges.orphaned],
      peerPrefixes: peerPrefixesOf(
        link,
        peers.filter(({ spec }) => !spec.router),
      ),
      routerPrefixes: peerPrefixesOf(link, [...peers.filter(({ spec }) => spec.router), ...tunnels]),
      tunnelPorts: tunnelPortsOf(link, tunnels),
      guardedPorts: guardedPortsOf(link, peers, prefixes),
      peerRevoked: peerRevocations(link, peers),
      underlays: ports.underlays,
      refusedPort: ports.refusedPort,
      servers: located(server),
      relays: located(relay),
      readyServers: readyCount(server),
      readyRelays: readyCount(relay),
    };
    const sharding = planRelaySets(link, facts, (name) => nodes.get(name));
    const mtuFits = this.#defaulter.judge(link, record.defaults);
    const status = {
      ...facts,
      relaySets: sharding?.relaySets,
      conditions: [
        nextCondition(link, READY, this.#judge(link, ports, [server, relay], prefixes)),
        nextCondition(link, UNIQUE_ADDRESSES, judgeAddresses(link, [...nodes.values()], sharedAddresses)),
        nextCondition(link, AUTHENTICATED, trust.verdict),
        ...(encryption.verdict ? [nextCondition(link, ENCRYPTED, encryption.verdict)] : []),
        nextCondition(link, KERNEL_FORWARDING, judgeForwarding(link, clients.values())),
        ...(mtuFits ? [nextCondition(link, MTU_FITS, mtuFits)] : []),
        ...chartConditions(link),
        ...(sharding ? [nextCondition(link, SHARDED, sharding.verdict)] : []),
      ],
    };
    // A new link's MTU fits by construction, so that it does is news only after it has not.
    const isMtuNews = !mtuFits?.ok || findCondition(link, MTU_FITS) !== undefined;
    await writeStatus(this.#context, AERO_LINKS, link, status, {
      [READY]: "False",
      ...(isMtuNews && { [MTU_FITS]: "False" }),
    });
  }

  #planEncryption(link: AeroLink, roles: readonly RoleState[]): EncryptionPlan {
    const { clients, agentPodsByNode } = this.#context.cluster;
    const { name } = link.metadata;
    const enrolled = isSwitching(encryptionStage(link)) ? [...clients.values()] : [];
    const plan = planEncryption(link, {
      rolloutFaults: roles.flatMap((role) => (role.replicas > 0 && roleFault(role)?.message) || []),
      replicas: Math.max(...roles.map(({ replicas }) => replicas)),
      nodes: enrolled.flatMap((client) => {
        const { link: its, node } = client.spec;
        return its === name && node ? { client, isAgentReady: agentPodsByNode.get(node).some(isReady) } : [];
      }),
      wasEncrypted: this.#restoredEncrypted.has(name),
      now: new Date(),
    });
    if (plan.wakeInMs !== undefined) this.#controller.wakeAfter(name, plan.wakeInMs);
    return plan;
  }

  #judge(
    link: AeroLink,
    { clash }: PortPlan,
    roles: readonly RoleState[],
    prefixes: readonly AeroPrefix[],
  ): Verdict {
    const { nodes, clients, leasesByLink } = this.#context.cluster;
    if (isTerminating(link))
      return unmet("Terminating", describeHolders(leasesByLink.get(link.metadata.name)));
    if (clash) return unmet("PortClash", clash);

    const enrolled = [...nodes.values()].flatMap((node) => {
      const client = clients.get(clientName(node.metadata.name, link.metadata.name));
      return client ? [{ node, client }] : [];
    });
    const verdict = judgeLink(roles, prefixes, enrolled);
    return link.spec.mtu === undefined && enrolled.length > 0 ? withoutMtu(verdict) : verdict;
  }
}
