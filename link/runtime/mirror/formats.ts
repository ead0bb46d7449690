/** Formats of the tunnel family as the dispatcher stores them. */
import { isDeepStrictEqual } from "node:util";
import type { FormatMaps } from "../../datapath/maps/kernel-maps.ts";
import { DOOR, type FORMAT, type LISTENER_KEY } from "../../datapath/maps/layout.ts";
import type { ValueOf } from "../../datapath/maps/struct.ts";
import type { Template } from "../../wire/encap/table.ts";
import type { Address } from "../../wire/ip/address.ts";

export type StoredFormat = ValueOf<typeof FORMAT>;

export interface OpenListener {
  readonly local: Address;
  /** Unset: any neighbor's. */
  readonly remote?: Address;
  readonly template: Template;
}

/** For the slow path, `headerBytes` after a UDP header still steer TCP's segments. */
export function encodeFormat(format: Template | "slow", headerBytes = 0): StoredFormat {
  if (format !== "slow") return { ...format, length: format.mask.length, slow: false };
  const none = Buffer.alloc(0);
  return { ipv4: none, ipv6: none, mask: none, length: headerBytes, port: 1, entropy: false, slow: true };
}

/** Makes these the doors of a link's Client, or with a `device`, those of a configured tunnel. */
export function syncListeners(
  { doors }: FormatMaps,
  owner: { station: number; device: number },
  wanted: readonly OpenListener[],
): void {
  const entries = wanted.map(({ local, remote = 0n, template }) => ({
    key: { local, remote, port: template.port } satisfies ValueOf<typeof LISTENER_KEY>,
    door: DOOR.decode(DOOR.encode({ ...owner, format: [encodeFormat(template)] })),
  }));
  for (const [key, { station, device }] of doors.entries(() => true)) {
    const isOurs = station === owner.station && device === owner.device;
    if (isOurs && !entries.some((entry) => isDeepStrictEqual(entry.key, key))) doors.delete(key);
  }
  for (const { key, door } of entries) if (!isDeepStrictEqual(doors.get(key), door)) doors.set(key, door);
}
