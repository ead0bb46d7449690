import type { Uplink } from "../../../api/fields/underlay.ts";
import { AERO_CLIENTS, type AeroClient, type AeroLink } from "../../../api/kinds.ts";
import { isStoredAs } from "../../../api/object.ts";
import type { WatchCache } from "../../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { ignoreNotFound } from "../../../kube/client/errors.ts";
import { underlaySpecs } from "../../../kube/settings/underlays.ts";
import { type Link, Netlink } from "../../../link/datapath/netlink/index.ts";
import { InterfaceFinder, isOverlay } from "../../../link/underlay/ip/interfaces.ts";
import { type Address, familyOf, parseAddress } from "../../../link/wire/ip/address.ts";
import { settleAll } from "../../../process/attempts.ts";
import { Controller, type Telemetry } from "../../../process/controller.ts";

/** An interface's MTU seldom changes, and only a condition of the link waits for that news. */
const INTERVAL_MS = 10_000;
/** Addresses for documentation (RFC 5737 and RFC 3849), which only a default route covers. Nothing is sent there. */
const FAR_AWAY = { 4: parseAddress("203.0.113.1"), 6: parseAddress("2001:db8::1") } as const;
const ETHERNET_MTU = 1500;

export interface UplinkOptions extends Telemetry {
  readonly api: ApiClient;
  readonly links: WatchCache<AeroLink>;
  /** The node's own. */
  readonly clients: WatchCache<AeroClient>;
}

/**
 * Keeps `status.uplinks` of the node's AeroClients up to date. It needs no running Client, since a new link has no
 * MTU, and so cannot run, until the operator has read these reports.
 */
export function reportUplinks(options: UplinkOptions): Controller {
  const { api, links, clients } = options;
  const report = async (client: AeroClient): Promise<void> => {
    const link = links.get(client.spec.link);
    const uplinks = link && findUplinks(link, (client.spec.addresses ?? []).map(parseAddress));
    if (!uplinks || (client.status?.uplinks && isStoredAs(uplinks, client.status.uplinks))) return;
    await api.patch(AERO_CLIENTS, client.metadata, { status: { uplinks } }, "status").catch(ignoreNotFound);
  };
  const reconcile = (): Promise<unknown> => settleAll(clients.values().map(report));
  const controller = new Controller(options, { name: "uplinks", intervalMs: INTERVAL_MS, reconcile });
  for (const cache of [links, clients]) cache.onChange(() => controller.wake());
  return controller;
}

export function findUplinks({ spec }: Pick<AeroLink, "spec">, nodeAddresses: readonly Address[]): Uplink[] {
  using netlink = Netlink.open();
  const present = netlink.listUsableAddresses();
  const ids = spec.underlays?.map(({ name }, id) => ({ name, id }));
  const underlays = new InterfaceFinder(netlink).find(underlaySpecs(spec.underlays, ids), nodeAddresses);
  return underlays.flatMap(({ addresses, ifindex }) => {
    const [first] = addresses;
    const index = ifindex ?? present.find(({ address }) => address === first)?.ifindex;
    const holder = index === undefined ? undefined : netlink.getLink(index);
    if (first === undefined || !holder) return [];
    const { name, mtu } = carriesPackets(holder) ? holder : defaultDevice(netlink, first, holder);
    return { interface: name, mtu, families: addresses.map((it) => `ipv${familyOf(it)}` as const) };
  });
}

/** A node that announces its address by BGP keeps it on a device whose MTU says nothing of the network. */
function carriesPackets({ name, kind }: Link): boolean {
  return name !== "lo" && kind !== "dummy";
}

function defaultDevice(netlink: Netlink, source: Address, holder: Link): Pick<Link, "name" | "mtu"> {
  const hop = netlink.lookupRoute(FAR_AWAY[familyOf(source)], source);
  const device = hop && netlink.getLink(hop.ifindex);
  const isUplink = device && carriesPackets(device) && !isOverlay(device);
  return isUplink ? device : { name: holder.name, mtu: ETHERNET_MTU };
}
