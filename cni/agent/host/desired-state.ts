/**
 * These functions work out the routing and the rules that the node should have, from its links and its allocations.
 * The node treats peers' ranges as the link's own.
 */
import { servedPrefixes } from "../../../link/protocol/forwarding/service-routes.ts";
import { vethName } from "../../protocol/names.ts";
import type { Subnets } from "../../subnet/subnets.ts";
import type { AgentContext } from "../context.ts";
import type { Memberships } from "../links/memberships.ts";
import { ownPrefixes } from "../links/node-addresses.ts";
import { followsRouters, takesDetour } from "../links/outside.ts";
import { parseMac } from "../pods/mac.ts";
import { formatAlias } from "../pods/veth-alias.ts";
import type { StateStore } from "../state/state-store.ts";
import { planDetour, planRouterExit } from "./routing/detour.ts";
import { planFailClosed } from "./routing/fail-closed.ts";
import type { HostState } from "./routing/repair.ts";
import type { Ruleset } from "./tables/ruleset.ts";

/** `hasWrittenTable`: this agent has written its table. An earlier release's would not take the programs' marks off. */
export function hostState(
  { store, memberships, policies }: AgentContext,
  subnets: Subnets,
  hasWrittenTable: boolean,
): HostState {
  const links = memberships.all().flatMap(({ spec, client }) => {
    const servicePrefixes = servedPrefixes(spec.config.settings);
    const { anycast } = spec;
    return client
      ? { device: client.device, servicePrefixes, own: ownPrefixes(store, spec.name), anycast }
      : [];
  });
  const pods = [...Map.groupBy(store.pods(), ({ link }) => link)].flatMap(([link, allocations]) => {
    const own = ownPrefixes(store, link);
    return allocations.map(({ holder, sandbox, delegations }) => ({
      veth: vethName(holder.id),
      alias: formatAlias(sandbox),
      pod: {
        mac: parseMac(sandbox.mac),
        prefixes: delegations.map(({ prefix }) => prefix),
        subnet: subnets.routesOf(holder.id),
        standby: sandbox.standby,
      },
      own,
    }));
  });
  const detours = memberships.all().flatMap(({ spec, client }) => {
    const { ports, config, outside } = spec;
    if (followsRouters(outside)) return planRouterExit(ports.server, servedPrefixes(config.settings));
    if (!client || !takesDetour(outside)) return [];
    return planDetour(ports.server, client.device, servedPrefixes(config.settings));
  });
  const ranges = memberships.all().flatMap(({ spec }) => servedPrefixes(spec.config.settings));
  if (hasWrittenTable) detours.push(planFailClosed(ranges, policies !== undefined));
  const isKnown = knowsEveryLink(store, memberships) && memberships.all().every(({ client }) => client);
  return { links, pods, detours, complete: isKnown && hasWrittenTable };
}

/** Nothing while rules for a part of the picture would take the place of an earlier agent's whole. */
export function firewallState({
  store,
  memberships,
  cluster,
}: AgentContext): Omit<Ruleset, "primary"> | undefined {
  if (!memberships.synced) return undefined;
  if (memberships.all().length === 0 && !knowsEveryLink(store, memberships)) return undefined;
  const links = memberships.all().map(({ spec, client }) => ({
    port: spec.ports.server,
    servicePrefixes: servedPrefixes(spec.config.settings),
    own: ownPrefixes(store, spec.name),
    device: client?.device.name,
    outside: spec.outside,
    listeners: spec.listeners,
    ...spec.guards,
    encrypted: (spec.config.encryption ?? "none") !== "none",
  }));
  const nodes = cluster.nodeAddresses(links.some(({ outside }) => outside));
  return nodes && { links, nodes, allPrefixes: cluster.servicePrefixes() };
}

/** False also while pods from before a restart are on a link that the API does not give this node. */
function knowsEveryLink(store: StateStore, memberships: Memberships): boolean {
  return memberships.synced && store.pods().every(({ link }) => memberships.get(link));
}
