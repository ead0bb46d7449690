/** This file turns an AeroLink into the settings that its Clients, Servers and Relays run with. */

import type { UnderlayIds } from "../../api/fields/underlay.ts";
import type { AeroLink, AeroPrefix } from "../../api/kinds.ts";
import { type LinkPorts, linkPorts } from "../../api/names.ts";
import { isTerminating } from "../../api/object.ts";
import type { OwnInfraStatus } from "../../api/resources/aero-link.ts";
import { LONGEST_PREFIX } from "../../link/wire/aero/aero-address.ts";
import {
  type Address,
  type Endpoint,
  familyOf,
  type Prefix,
  parseAddress,
  parsePrefix,
} from "../../link/wire/ip/address.ts";
import type { OmniSettings } from "../../link/wire/omni/settings.ts";
import type { UnderlaySpec } from "../../link/wire/underlay-spec.ts";
import type { EncryptionMode } from "../../link/wire/wireguard-addressing.ts";
import { isReady } from "../resources/conditions.ts";
import { encryptionMode } from "./encryption.ts";
import { mtuOf } from "./link-defaults.ts";
import { omniSettings } from "./omni.ts";
import { type InfraUnderlay, infraUnderlays, underlaySpecs } from "./underlays.ts";

export interface InfraSettings {
  readonly id: number;
  readonly node: string;
  readonly addresses: readonly Address[];
  readonly underlays?: readonly InfraUnderlay[];
  readonly port: number;
  readonly publicEndpoints?: readonly Endpoint[];
  readonly plainBgp?: boolean;
}

export interface ResolvedLink {
  readonly identity: string;
  readonly omni?: OmniSettings;
  readonly neighborDiscovery?: AeroLink["spec"]["neighborDiscovery"];
  readonly ports: LinkPorts;
  readonly fastPath: boolean;
  readonly encryption: EncryptionMode;
  readonly mtu: number;
  readonly underlays: readonly UnderlaySpec[];
  readonly routeOptimization: AeroLink["spec"]["routeOptimization"];
  readonly probeIntervalMs: number;
  readonly serversPerClient: number;
  readonly servicePrefixes: readonly Prefix[];
  readonly peerPrefixes: readonly Prefix[];
  readonly multicast?: { readonly underlayNetworks: readonly Prefix[]; readonly underlayPort: number };
  readonly servers: readonly InfraSettings[];
  readonly relays: readonly InfraSettings[];
  readonly relaySets?: readonly {
    readonly set: number;
    readonly relays: readonly number[];
    readonly prefixes: readonly Prefix[];
  }[];
}

/** Returns undefined until the operator has given the link its ports and its MTU. */
export function linkSettings(link: AeroLink): ResolvedLink | undefined {
  const { spec, status } = link;
  const mtu = mtuOf(link);
  if (status?.port === undefined || mtu === undefined) return undefined;
  const ports = linkPorts(status.port);
  const { enabled = true, underlayCIDRs = [] } = spec.multicast ?? {};
  const multicast = { underlayNetworks: underlayCIDRs.map(parsePrefix), underlayPort: ports.multicast };
  const omni = omniSettings(link);
  // Only an OMNI link joins underlays that cannot reach each other.
  const ids = omni && status.underlays;
  return {
    ...(omni && { omni }),
    ...(spec.neighborDiscovery && { neighborDiscovery: spec.neighborDiscovery }),
    ...(enabled && { multicast }),
    identity: status.identity ?? "",
    ports,
    fastPath: spec.fastPath,
    encryption: encryptionMode(link),
    mtu,
    underlays: underlaySpecs(spec.underlays, status.underlays),
    routeOptimization: spec.routeOptimization,
    probeIntervalMs: spec.probeIntervalMs,
    serversPerClient: spec.servers.perClient,
    servicePrefixes: (status.prefixes ?? []).map(parsePrefix),
    peerPrefixes: (status.peerPrefixes ?? []).map(parsePrefix),
    servers: infraSettings(status.servers, ports.server, ids),
    relays: infraSettings(status.relays, ports.relay, ids),
    ...(status.relaySets && {
      relaySets: status.relaySets.map((it) => ({ ...it, prefixes: it.prefixes.map(parsePrefix) })),
    }),
  };
}

export function infraSettings(
  listed: readonly OwnInfraStatus[] | undefined,
  port: number,
  ids?: UnderlayIds,
): InfraSettings[] {
  return (listed ?? []).map(({ id, node, addresses, underlays, publicAddresses, bgp }) => ({
    id,
    node,
    addresses: addresses.map(parseAddress),
    ...(underlays && ids && { underlays: infraUnderlays(underlays, ids) }),
    port,
    ...(bgp !== "tls" && { plainBgp: true }),
    ...(publicAddresses && {
      publicEndpoints: publicAddresses.map((text) => ({ address: parseAddress(text), port })),
    }),
  }));
}

/** The length that a pod gets unless it asks for another, as people write it. */
export function delegationLength({ spec }: AeroPrefix): number {
  return spec.delegationLength ?? LONGEST_PREFIX[familyOf(parsePrefix(spec.cidr).address)];
}

/** Whether Servers may make new leases from it. Those already made stay good either way. */
export function isDelegating(prefix: AeroPrefix): boolean {
  return isReady(prefix) && !isTerminating(prefix);
}
