/** What the node should look like, given its links and its holdings. */
import { vethName } from "../protocol/names.ts";
import type { HostState } from "./host/repair.ts";
import type { LinkRules } from "./host/ruleset.ts";
import type { Ledger } from "./ledger.ts";
import { parseMac } from "./mac.ts";
import type { Memberships } from "./memberships.ts";
import { ownPrefixes } from "./node-addresses.ts";

export function hostState(ledger: Ledger, memberships: Memberships): HostState {
  const links = memberships.all().flatMap(({ spec, station }) => {
    const { servicePrefixes } = spec.config.settings;
    return station ? { device: station.device, servicePrefixes, own: ownPrefixes(ledger, spec.name) } : [];
  });
  const pods = [...Map.groupBy(ledger.pods(), ({ link }) => link)].flatMap(([link, holdings]) => {
    const own = ownPrefixes(ledger, link);
    return holdings.map(({ holder, sandbox, delegations }) => ({
      veth: vethName(holder.id),
      pod: { mac: parseMac(sandbox.mac), prefixes: delegations.map(({ prefix }) => prefix) },
      own,
    }));
  });
  const complete = knowsEveryLink(ledger, memberships) && memberships.all().every(({ station }) => station);
  return { links, pods, complete };
}

/** Nothing while rules for a part of the picture would take the place of an earlier agent's whole. */
export function firewallState(ledger: Ledger, memberships: Memberships): LinkRules[] | undefined {
  if (!memberships.synced) return undefined;
  if (memberships.all().length === 0 && !knowsEveryLink(ledger, memberships)) return undefined;
  return memberships.all().map(({ spec, station }) => ({
    port: spec.ports.server,
    servicePrefixes: spec.config.settings.servicePrefixes,
    own: ownPrefixes(ledger, spec.name),
    device: station?.device.name,
  }));
}

/** False also while pods from before a restart are on a link that the API does not give this node. */
function knowsEveryLink(ledger: Ledger, memberships: Memberships): boolean {
  return memberships.synced && ledger.pods().every(({ link }) => memberships.get(link));
}
