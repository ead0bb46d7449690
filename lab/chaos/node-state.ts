/**
 * A node's state as lines of text, which are the same after a fault as at a fresh start. A leased address
 * is written as its holder, so one that has changed for a good reason is no difference, and a stray one is.
 */
import { isIP } from "node:net";
import { stationOfNeighbor } from "../../link/datapath/kernel-maps.ts";
import { ROUTE_KINDS } from "../../link/datapath/layout.ts";
import { type Address, formatAddress, parseAddress } from "../../link/wire/address.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { PORTS, STATE_DIR } from "./cast.ts";
import { type NodeMaps, readMaps } from "./node-maps.ts";

/** Nothing if no lease covers it. */
export type HolderOf = (address: Address) => string | undefined;

/** A released holder's file stays for a while, with no prefix in it. */
const SURVEY = `
  ip -brief link | cut -d' ' -f1 | sed 's/@.*//; s/^/link /'
  ip -oneline address | grep ' aero' | cut -d' ' -f2- | sed 's/\\\\.*//'
  for family in -4 -6; do
    ip $family route show table all protocol 174; ip $family rule; ip $family neighbor show nud permanent
  done
  nft list tables | grep aerolink; nft --stateless list table inet aerolink
  grep -l '"prefix"' ${STATE_DIR}/holders/*.json
  ls -d /sys/fs/bpf/aerolink/*/stations`;

export async function describeNode(node: Sandbox, holderOf: HolderOf): Promise<string[]> {
  const name = (address: Address): string => holderOf(address) ?? formatAddress(address);
  const text = await node.run(["sh", "-c", SURVEY]);
  const lines = text
    .replaceAll(/[\da-f]*[.:][\da-f.:]+/g, (word) => (isIP(word) ? name(parseAddress(word)) : word))
    .split("\n")
    .map((line) => line.trim().replaceAll(/\s+/g, " "));
  const devices = JSON.parse(await node.run(["ip", "-json", "link"])) as {
    ifindex: number;
    ifname: string;
  }[];
  const deviceAt = (index: number): string =>
    devices.find(({ ifindex }) => ifindex === index)?.ifname ?? `gone ${index}`;
  const maps = readMaps(node);
  return [...lines, ...fixedEntries(maps, name, deviceAt), ...strayEntries(maps, holderOf)].filter(Boolean);
}

function fixedEntries(
  maps: NodeMaps,
  name: (address: Address) => string,
  deviceAt: (index: number) => string,
): string[] {
  return [
    ...maps.stations.map(
      ([{ value }, { role, pairings }]) => `station ${value} role ${role} pairings ${pairings}`,
    ),
    ...maps.underlays.map(([{ station, address }]) => `station ${station} receives at ${name(address)}`),
    ...maps.attachments.map(([{ value }, { station }]) => `station ${station} has ${deviceAt(value)}`),
    ...maps.realms.map(([{ station, address }]) => `station ${station} takes ${name(address)} from a peer`),
    ...maps.routes
      .filter((route) => !isLearned(route))
      .map(
        ([{ station }, { base, length, kind, forward, accept, viaStack, departed }]) =>
          `station ${station} routes ${name(base)}/${length} ${JSON.stringify({ kind, forward, accept, viaStack, departed })}`,
      ),
  ];
}

/** Neighbors come and go with traffic, so they are not compared. Each entry must only lead to something. */
function strayEntries({ neighbors, origins, routes, grants }: NodeMaps, holderOf: HolderOf): string[] {
  const numbers = new Set(neighbors.map(([{ value }]) => value));
  const ends = neighbors.flatMap(([{ value }, { paths }]) => [
    ...new Set(
      paths
        .filter(({ port }) => port)
        .map(({ remote, port }) => `${stationOfNeighbor(value)} to ${formatAddress(remote)} ${port}`),
    ),
  ]);
  return [
    ...ends.filter((end, index) => ends.indexOf(end) < index).map((end) => `a second neighbor for ${end}`),
    ...origins
      .filter(([, { value }]) => !numbers.has(value))
      .map(([{ address }]) => `stray origin ${formatAddress(address)}`),
    ...routes
      // A Relay's route to the outside is no lease's.
      .filter(([, { kind, length }]) => kind === ROUTE_KINDS.neighbor && length > 0)
      .filter(([, { base, neighbor }]) => !holderOf(base) || !numbers.has(neighbor))
      .map(([, { base }]) => `stray route ${formatAddress(base)}`),
    ...grants
      .filter(([{ source, neighbor }]) => !holderOf(source) || !numbers.has(neighbor))
      .map(([{ source }]) => `stray grant ${formatAddress(source)}`),
  ];
}

function isLearned([{ station }, { kind }]: NodeMaps["routes"][number]): boolean {
  return station === PORTS.client && kind === ROUTE_KINDS.neighbor;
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
