/** An invariant is what must hold after every fault. Each check returns the violations that it finds. */

import type { AeroLease, AeroPrefix } from "../../api/kinds.ts";
import { isReserved } from "../../kube/resources/reserve.ts";
import { ROUTE_KINDS } from "../../link/datapath/maps/layout.ts";
import { familyOf, formatPrefix, overlaps, type Prefix, parsePrefix } from "../../link/wire/ip/address.ts";
import { settleAll } from "../../process/attempts.ts";
import { interruption } from "../../process/interrupt.ts";
import { waitFor } from "../../process/wait.ts";
import type { Cluster } from "../kubernetes/cluster.ts";
import type { Lab } from "../lab.ts";
import { readMaps } from "../probes/node-maps.ts";
import { describeNode, differences, type Held, namesFor } from "./node-state.ts";
import type { FlowKind, FlowReport } from "./testbed/flows.ts";

/** The longest that anything is meant to linger is 40 s, checked every 5 s. */
const QUIET = { timeoutMs: 120_000, intervalMs: 2_000 };

export function judgeFlows(
  reports: ReadonlyMap<FlowKind, FlowReport>,
  mayLose: readonly FlowKind[],
): string[] {
  return [...reports].flatMap(([kind, { sent, lost, broken, firstLossAt }]) => [
    ...(broken ? [`the ${kind} connection broke: ${broken}`] : []),
    ...(lost > 0 && !mayLose.includes(kind)
      ? [`the ${kind} flow lost ${lost} of ${sent} datagrams, from ${firstLossAt}`]
      : []),
    ...(lost === sent ? [`the ${kind} flow carried no datagram`] : []),
  ]);
}

export function sharedPrefixes(held: readonly Held[]): string[] {
  return held.flatMap(({ prefix, holder }, index) =>
    held
      .slice(0, index)
      .filter((other) => overlaps(other.prefix, prefix))
      .map((other) => `${formatPrefix(prefix)} is both ${other.holder}'s and ${holder}'s`),
  );
}

/** By the API's word, and by what the nodes take for their own. It holds at any moment, quiet or not. */
export async function judgeHolders(lab: Lab): Promise<string[]> {
  const cluster = lab.cluster();
  const local = cluster.nodes.flatMap((holder) =>
    readMaps(lab.host(holder))
      .routes.filter(([, { kind }]) => kind === ROUTE_KINDS.local)
      .map(([, { base, length }]) => ({ prefix: { address: base, length }, holder })),
  );
  return [...sharedPrefixes(await leasesOf(cluster)), ...sharedPrefixes(local)];
}

/** The leases and every node's state, in both clusters. */
async function describeLab(lab: Lab): Promise<string[]> {
  const leases = await settleAll(lab.clusters.map(leasesOf));
  const pools = (await settleAll(lab.clusters.map(poolsOf))).flat();
  const states = lab.clusters.flatMap((cluster, index) => {
    // The clusters' IPv4 ranges are equal, and so are not joined.
    const known = [
      ...(leases[index] ?? []),
      ...leases.flat().filter(({ prefix }) => familyOf(prefix.address) === 6),
    ];
    return cluster.nodes.map(async (node) => {
      const lines = await describeNode(lab.host(node), namesFor(pools, known));
      return lines.map((line) => `${node}: ${line}`);
    });
  });
  return [...leases.flat().map(({ holder }) => `lease of ${holder}`), ...(await settleAll(states)).flat()];
}

/** The same, once nothing lingers from before. */
export function describeQuietLab(lab: Lab): Promise<string[]> {
  const describe = async (): Promise<string[]> => {
    const lines = await describeLab(lab);
    const strays = lines.filter((line) => line.includes(": stray "));
    if (strays.length > 0) throw new Error(strays.join("; "));
    return lines;
  };
  return waitFor("the lab to be quiet", describe, QUIET);
}

/** Waits for the lab to be as it was. */
export async function judgeState(lab: Lab, fresh: readonly string[]): Promise<string[]> {
  const isAsFresh = async (): Promise<boolean> => {
    const found = differences(fresh, await describeLab(lab));
    if (found.length > 0) throw new Error(["", ...found].join("\n  "));
    return true;
  };
  try {
    await waitFor("the state of a fresh start", isAsFresh, QUIET);
    return [];
  } catch (error) {
    interruption()?.throwIfAborted();
    return [(error as Error).message];
  }
}

async function poolsOf(cluster: Cluster): Promise<Prefix[]> {
  return (await cluster.list<AeroPrefix>("aeroprefixes")).map(({ spec }) => parsePrefix(spec.cidr));
}

/** A pod's prefix is part of its name, since it must never change. A node's may, and so may its reserve's. */
async function leasesOf(cluster: Cluster): Promise<Held[]> {
  return (await cluster.list<AeroLease>("aeroleases")).map(({ spec }) => {
    const prefix = parsePrefix(spec.prefix);
    if (isReserved(spec))
      return { prefix, holder: `${spec.client}'s reserve(IPv${familyOf(prefix.address)})` };
    return {
      prefix,
      holder: spec.pod
        ? `${spec.pod.name}(${spec.prefix})`
        : `${spec.client}(IPv${familyOf(prefix.address)})`,
    };
  });
}
