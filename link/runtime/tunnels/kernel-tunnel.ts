/** Writes a configured tunnel into the kernel's maps, so that the dispatcher carries what has a fixed header. */
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import type { TUNNEL_RANGE_KEY } from "../../datapath/maps/layout.ts";
import type { ValueOf } from "../../datapath/maps/struct.ts";
import { templateOf } from "../../encap/table.ts";
import type { ConfiguredTunnel } from "../../protocol/tunnel/tunnel.ts";
import type { UnderlayRoute } from "../../underlay/ip/underlay-routes.ts";
import { prefixKey } from "../../wire/ip/address.ts";
import { outerBytes } from "../../wire/ip/udp.ts";
import { encodeFormat, syncListeners } from "../mirror/formats.ts";
import { encodePath } from "../mirror/neighbors.ts";

/** What precedes the address in the key of a range. */
const KEY_BITS = 64;

export type RangeKey = ValueOf<typeof TUNNEL_RANGE_KEY>;

/** Returns whether the kernel is to send its packets. `stored` are the ranges that it has, of every tunnel. */
export function mirrorTunnel(
  maps: KernelMaps,
  owner: { readonly rolePort: number; readonly device: number },
  tunnel: ConfiguredTunnel,
  route: UnderlayRoute,
  stored: readonly RangeKey[],
): boolean {
  const { encapsulation, far, local, sealOption } = tunnel.identity;
  const { rolePort, device } = owner;
  const path = tunnel.onlyPath;
  const remote = far.kind === "endpoint" ? far.address : 0n;
  // User space has more to do for each packet in these cases.
  const isPlain = path && !path.isUnreachable && tunnel.health !== "tripped" && sealOption === undefined;
  const outbound = isPlain ? templateOf(encapsulation, "outbound") : undefined;
  const inbound = path && templateOf(encapsulation, "inbound");

  syncRanges(maps, device, tunnel, stored);
  syncListeners(maps, owner, inbound ? [{ local, remote, template: inbound }] : []);
  const peer = { address: remote, port: 0 };
  const encoded = encodePath({ underlay: 0, peer, mtu: path?.mtu ?? 0, proven: true }, route);
  const headerBytes = Math.max(0, (path?.overhead ?? 0) - outerBytes(peer));
  maps.tunnels.set(
    { value: device },
    { rolePort, path: [encoded], format: [encodeFormat(outbound ?? "slow", headerBytes)] },
  );
  return outbound !== undefined;
}

function syncRanges(
  { tunnelRanges: ranges }: KernelMaps,
  device: number,
  { ranges: wanted }: ConfiguredTunnel,
  stored: readonly RangeKey[],
): void {
  const keys = [wanted.destinations, wanted.sources].flatMap((prefixes, isSource) =>
    prefixes.map(({ address, length }) => ({ bits: KEY_BITS + length, device, isSource, address })),
  );
  const nameOf = ({ bits, isSource, address }: RangeKey): string =>
    `${isSource} ${prefixKey({ address, length: bits })}`;
  const present = stored.filter((key) => key.device === device);
  const [had, kept] = [new Set(present.map(nameOf)), new Set(keys.map(nameOf))];
  for (const key of keys) if (!had.has(nameOf(key))) ranges.set(key, {});
  for (const key of present) if (!kept.has(nameOf(key))) ranges.delete(key);
}
