/** This file turns an AeroLink's `spec.omni` into the settings that link/ works with. */

import type { Omni } from "../../api/fields/link-omni.ts";
import { parseDscp } from "../../api/fields/traffic-class.ts";
import type { UnderlayIds } from "../../api/fields/underlay.ts";
import type { AeroLink } from "../../api/kinds.ts";
import { parseAddress, parsePrefix } from "../../link/wire/ip/address.ts";
import type { Range, TrafficSelector } from "../../link/wire/omni/options/traffic-selector.ts";
import { defaultOmniSettings, type OmniSettings } from "../../link/wire/omni/settings.ts";

const PROTOCOL_NUMBERS = { ICMP: 1, TCP: 6, UDP: 17, ICMPv6: 58, SCTP: 132 } as const;

/** Returns undefined for an AERO link. */
export function omniSettings({ spec, status }: AeroLink): OmniSettings | undefined {
  if (spec.protocol !== "omni") return undefined;
  const { trafficSelectors = [], ulaPrefix, anycast, ...plain } = spec.omni ?? {};
  return {
    ...defaultOmniSettings(status?.identity ?? ""),
    ...plain,
    ...(ulaPrefix && { ulaPrefix: parsePrefix(ulaPrefix).address }),
    ...(anycast && { anycast: parseAddress(anycast.address) }),
    selectors: trafficSelectors.flatMap((selector) => selectorsOf(selector, status?.underlays)),
  };
}

/** An underlay that the operator has yet to give an ID is left out. */
function selectorsOf(
  written: NonNullable<Omni["trafficSelectors"]>[number],
  ids: UnderlayIds = [],
): TrafficSelector[] {
  const { protocol, dscp, port, endPort = port, underlays } = written;
  const only = (value: number | undefined): Range | undefined =>
    value === undefined ? undefined : [value, value];
  const common = {
    linkIds: underlays.flatMap((name) => ids.find((it) => it.name === name)?.id ?? []),
    protocol: only(protocol && PROTOCOL_NUMBERS[protocol]),
    dscp: only(dscp === undefined ? undefined : parseDscp(dscp)),
  };
  if (port === undefined || endPort === undefined) return [common];
  return [
    { ...common, destinationPort: [port, endPort] },
    { ...common, sourcePort: [port, endPort] },
  ];
}
