/**
 * These functions find the WireGuard devices that no role of this node needs. Such a device outlives its role's
 * process, so that traffic goes on through a restart. The process cannot tell a restart from its end, and so the
 * agent removes it.
 */
import type { AeroLink } from "../../../api/kinds.ts";
import { type LinkPorts, linkPorts } from "../../../api/names.ts";
import { encryptionMode } from "../../../kube/settings/encryption.ts";
import type { Link } from "../../../link/datapath/netlink/index.ts";
import type { RuntimeConfig } from "../../../link/runtime/role-config.ts";
import { ONLY_LINK } from "../../../link/wire/nd/link-preference.ts";
import { deviceName, isDeviceName, wireGuardPort } from "../../../link/wire/wireguard-addressing.ts";

/** The WireGuard ports of the Servers and Relays that these links have on the node. */
export function infraWireGuardPorts(links: Iterable<AeroLink>, node: string): number[] {
  return [...links].flatMap((link) => {
    const { status } = link;
    if (encryptionMode(link) === "none" || status?.port === undefined) return [];
    const ports = linkPorts(status.port);
    return (["server", "relay"] as const)
      .filter((role) => status[`${role}s`]?.some((it) => it.node === node))
      .map((role) => wireGuardPort(ports[role], ONLY_LINK.linkId));
  });
}

/** `joined` must be all the links that the node is on. wireguard-go's device is a TUN, and it ends with that. */
export function idleWireGuardDevices(
  interfaces: readonly Link[],
  joined: readonly { readonly ports: LinkPorts; readonly config: RuntimeConfig }[],
  infraPorts: readonly number[],
): Link[] {
  const clientPorts = joined
    .filter(({ config: { encryption = "none" } }) => encryption !== "none")
    .flatMap(({ ports, config: { settings } }) => {
      const ids = settings.underlays?.length ? settings.underlays.map(({ id }) => id) : [ONLY_LINK.linkId];
      return ids.map((id) => wireGuardPort(ports.client, id));
    });
  const needed = new Set([...clientPorts, ...infraPorts].map(deviceName));
  return interfaces.filter(
    ({ name, kind }) => (kind === "wireguard" || kind === "tun") && isDeviceName(name) && !needed.has(name),
  );
}
