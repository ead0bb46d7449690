/**
 * These functions find the kernel's WireGuard devices that no role of this node needs. Such a device outlives its
 * process, so that traffic goes on through a restart. The process cannot tell a restart from its end, and so the
 * agent removes it.
 */
import type { AeroLink } from "../../../api/kinds.ts";
import { type LinkPorts, linkPorts } from "../../../api/names.ts";
import type { Link } from "../../../link/datapath/netlink/index.ts";
import type { RuntimeConfig } from "../../../link/runtime/role-config.ts";
import { ONLY_LINK } from "../../../link/wire/nd/link-preference.ts";
import { deviceName, isDeviceName, wireGuardPort } from "../../../link/wire/wireguard-addressing.ts";

/** The WireGuard ports of the Servers and Relays that these links have on the node. */
export function infraWireGuardPorts(links: Iterable<AeroLink>, node: string): number[] {
  return [...links].flatMap(({ spec, status }) => {
    if (spec.encryption !== "wireguard" || status?.port === undefined) return [];
    const ports = linkPorts(status.port);
    return (["server", "relay"] as const)
      .filter((role) => status[`${role}s`]?.some((it) => it.node === node))
      .map((role) => wireGuardPort(ports[role], ONLY_LINK.linkId));
  });
}

/** `joined` must be all the links that the node is on. A device of wireguard-go ends with its process, and is never idle. */
export function idleWireGuardDevices(
  interfaces: readonly Link[],
  joined: readonly { readonly ports: LinkPorts; readonly config: RuntimeConfig }[],
  infraPorts: readonly number[],
): Link[] {
  const clientPorts = joined
    .filter(({ config }) => config.encryption === "wireguard")
    .flatMap(({ ports, config: { settings } }) => {
      const ids = settings.underlays?.length ? settings.underlays.map(({ id }) => id) : [ONLY_LINK.linkId];
      return ids.map((id) => wireGuardPort(ports.client, id));
    });
  const needed = new Set([...clientPorts, ...infraPorts].map(deviceName));
  return interfaces.filter(
    ({ name, kind }) => kind === "wireguard" && isDeviceName(name) && !needed.has(name),
  );
}
