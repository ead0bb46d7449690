/**
 * A node's state as lines of text, which are the same after a fault as at a fresh start. A leased address
 * is written as its holder, so one that has changed for a good reason is no difference, and a stray one is.
 */
import { isIP } from "node:net";
import { rolePortOfNeighbor } from "../../link/datapath/maps/kernel-maps.ts";
import { ROUTE_KINDS } from "../../link/datapath/maps/layout.ts";
import {
  contains,
  familyOf,
  formatAddress,
  formatPrefix,
  fullLength,
  type Prefix,
  parseAddress,
  samePrefix,
} from "../../link/wire/ip/address.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { type NodeMaps, readMaps } from "../probes/node-maps.ts";
import { PORTS, STATE_DIR } from "./testbed/placement.ts";

export interface Held {
  readonly prefix: Prefix;
  readonly holder: string;
}

/** Nothing if it is neither a pool nor in a lease. */
export type NameOf = (prefix: Prefix) => string | undefined;

/**
 * A released holder's file stays for a while, with no prefix in it, and a reserve's files change their names. Traffic fills the set `same_interface`. The map of
 * roles is pinned as `stations`.
 */
const SURVEY = `
  ip -brief link | cut -d' ' -f1 | sed 's/@.*//; s/^/link /'
  ip -oneline address | grep ' aero' | cut -d' ' -f2- | sed 's/\\\\.*//'
  for family in -4 -6; do
    ip $family route show table all protocol 174; ip $family rule; ip $family neighbor show nud permanent
  done
  nft list tables | grep aerolink; nft --stateless list table inet aerolink | sed '/set same_interface/,/^$/d'
  grep -l '"delegations":\\[{' ${STATE_DIR}/holders/*.json
  grep -oh '"reserved":\\[{' ${STATE_DIR}/holders/*.json
  ls -d /sys/fs/bpf/aerolink/*/stations`;

/** A pool stands for itself, whether or not a lease begins at its first address. */
export function namesFor(pools: readonly Prefix[], leases: readonly Held[]): NameOf {
  return (prefix) =>
    pools.some((pool) => samePrefix(pool, prefix))
      ? formatAddress(prefix.address)
      : leases.find((lease) => contains(lease.prefix, prefix.address))?.holder;
}

export function withNames(text: string, nameOf: NameOf): string {
  return text.replaceAll(/[\da-f]*[.:][\da-f.:]+(?=\/(\d+)|)/g, (word, digits?: string) => {
    if (!isIP(word)) return word;
    const address = parseAddress(word);
    return nameOf({ address, length: digits ? fullLength(familyOf(address), Number(digits)) : 128 }) ?? word;
  });
}

export async function describeNode(node: Sandbox, nameOf: NameOf): Promise<string[]> {
  const lines = withNames(await node.run(["sh", "-c", SURVEY]), nameOf)
    .split("\n")
    .map((line) => line.trim().replaceAll(/\s+/g, " "));
  const devices = JSON.parse(await node.run(["ip", "-json", "link"])) as {
    ifindex: number;
    ifname: string;
  }[];
  const deviceAt = (index: number): string =>
    devices.find(({ ifindex }) => ifindex === index)?.ifname ?? `gone ${index}`;
  const maps = readMaps(node);
  return [...lines, ...fixedEntries(maps, nameOf, deviceAt), ...strayEntries(maps, nameOf)].filter(Boolean);
}

function fixedEntries(maps: NodeMaps, nameOf: NameOf, deviceAt: (index: number) => string): string[] {
  return [
    ...maps.roles.map(([{ value }, { kind, pairings }]) => `role ${value} kind ${kind} pairings ${pairings}`),
    ...maps.underlays.map(
      ([{ rolePort, address }]) => `role ${rolePort} receives at ${formatAddress(address)}`,
    ),
    ...maps.attachments.map(([{ value }, { rolePort }]) => `role ${rolePort} has ${deviceAt(value)}`),
    ...maps.clusterRanges.map(
      ([{ rolePort, address }]) => `role ${rolePort} takes ${formatAddress(address)} from a peer`,
    ),
    ...maps.routes
      .filter((route) => !isLearned(route))
      .map(
        ([{ rolePort }, { base, length, kind, forward, accept, viaStack, departed }]) =>
          `role ${rolePort} routes ${nameOf({ address: base, length }) ?? formatAddress(base)}/${length} ${JSON.stringify({ kind, forward, accept, viaStack, departed })}`,
      ),
  ];
}

/** Neighbors come and go with traffic, so they are not compared. Each entry must only lead to something. */
export function strayEntries({ neighbors, origins, routes, grants }: NodeMaps, nameOf: NameOf): string[] {
  const numbers = new Set(neighbors.map(([{ value }]) => value));
  const ends = neighbors.flatMap(([{ value }, { paths }]) => [
    ...new Set(
      paths
        .filter(({ port }) => port)
        .map(({ remote, port }) => `${rolePortOfNeighbor(value)} to ${formatAddress(remote)} ${port}`),
    ),
  ]);
  const judge = (what: string, prefix: Prefix, neighbor: number): string[] => {
    const stray = `stray ${what} ${formatPrefix(prefix)}`;
    if (!nameOf(prefix)) return [`${stray}, which nobody holds`];
    return numbers.has(neighbor) ? [] : [`${stray}, whose neighbor is gone`];
  };
  return [
    ...ends.filter((end, index) => ends.indexOf(end) < index).map((end) => `a second neighbor for ${end}`),
    ...origins
      .filter(([, { value }]) => !numbers.has(value))
      .map(([{ address }]) => `stray origin ${formatAddress(address)}`),
    ...routes
      // A Relay's route to the outside is no lease's.
      .filter(([, { kind, length }]) => kind === ROUTE_KINDS.neighbor && length > 0)
      .flatMap(([, { base, length, neighbor }]) => judge("route", { address: base, length }, neighbor)),
    ...grants.flatMap(([{ source, length, neighbor }]) =>
      judge("grant", { address: source, length }, neighbor),
    ),
  ];
}

function isLearned([{ rolePort }, { kind }]: NodeMaps["routes"][number]): boolean {
  return rolePort === PORTS.client && kind === ROUTE_KINDS.neighbor;
}

/** The lines that only one side has, with `-` for the first and `+` for the second. */
export function differences(expected: readonly string[], found: readonly string[]): string[] {
  const extra = [...found];
  const missing: string[] = [];
  for (const line of expected) {
    if (extra.includes(line)) extra.splice(extra.indexOf(line), 1);
    else missing.push(line);
  }
  return [...missing.map((line) => `- ${line}`), ...extra.map((line) => `+ ${line}`)];
}
