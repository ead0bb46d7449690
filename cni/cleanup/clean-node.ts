/** The clean-up takes from a node all that an agent, a Server or a Relay has put there. It can be repeated. */
import { existsSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { offloadDevicePort } from "../../link/datapath/devices/offload-devices.ts";
import { ownerOfTunnelDevice } from "../../link/datapath/devices/tunnel-device.ts";
import { vxlanDevicePort } from "../../link/datapath/devices/vxlan-device.ts";
import { removeDispatcher } from "../../link/datapath/dispatcher.ts";
import { type Link, Netlink } from "../../link/datapath/netlink/index.ts";
import { deleteTable } from "../../link/datapath/netlink/netfilter/nftables.ts";
import { clearRouterTables } from "../../link/runtime/infra/router-table.ts";
import { isDeviceName as isWireGuardName } from "../../link/wire/wireguard-addressing.ts";
import { REFUSALS_TABLE } from "../agent/conntrack/refusals.ts";
import { HostFirewalls } from "../agent/firewalls/host-firewalls.ts";
import { NO_OPENINGS } from "../agent/firewalls/openings.ts";
import { ROUTE_PROTOCOL } from "../agent/host/routing/plan.ts";
import { HOST_PORTS_TABLE } from "../agent/host/tables/host-ports.ts";
import { LOCAL_SERVICE_TABLE } from "../agent/host/tables/local-service-table.ts";
import { TABLE_NAME } from "../agent/host/tables/ruleset.ts";
import { Installer, type InstallPaths } from "../agent/install/installer.ts";
import { TABLE_NAME as POLICY_TABLE_NAME } from "../policy/table/script.ts";
import { isIfbName, isLinkDeviceName, isVethName } from "../protocol/names.ts";

export interface CleanUpOptions {
  readonly install: InstallPaths;
  /** They are emptied and not removed, since they are a pod's mounts. */
  readonly folders: readonly string[];
  /** The path of the node's D-Bus socket, where firewalld listens. */
  readonly systemBus?: string;
}

/** No pod is attached meanwhile, and none is left with an interface and without its policies. */
export async function cleanNode({ install, folders, systemBus }: CleanUpOptions): Promise<void> {
  await new Installer(install).uninstall();

  using netlink = Netlink.open();
  for (const rule of netlink.listRules(ROUTE_PROTOCOL)) netlink.deleteRule(rule);
  for (const { index } of netlink.listLinks().filter(isOurs)) netlink.deleteLink(index);
  for (const route of netlink.listRoutes(ROUTE_PROTOCOL)) netlink.deleteRoute(route);
  clearRouterTables(netlink);
  removeDispatcher(netlink);

  for (const table of [TABLE_NAME, POLICY_TABLE_NAME, HOST_PORTS_TABLE, LOCAL_SERVICE_TABLE, REFUSALS_TABLE])
    deleteTable(table);
  await new HostFirewalls(systemBus).open(NO_OPENINGS);

  for (const folder of folders.filter((path) => existsSync(path))) {
    for (const name of readdirSync(folder)) rmSync(join(folder, name), { recursive: true });
  }
}

function isOurs({ name, kind }: Link): boolean {
  if (kind === "veth") return isVethName(name) || offloadDevicePort(name) !== undefined;
  if (kind === "vxlan") return vxlanDevicePort(name) !== undefined;
  if (kind === "ifb") return isIfbName(name);
  if (kind === "tun" && ownerOfTunnelDevice(name) !== undefined) return true;
  return (kind === "tun" || kind === "wireguard") && (isLinkDeviceName(name) || isWireGuardName(name));
}
