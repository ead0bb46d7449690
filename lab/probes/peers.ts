/** Peers the lab's clusters as a user would. In each, the AeroPeer is named after the other cluster. */

import type { AeroPeer } from "../../api/kinds.ts";
import { isReady, readyCondition } from "../../api/status/conditions.ts";
import type { Cluster } from "../kubernetes/cluster.ts";
import { uninterrupted } from "../support/interrupt.ts";
import { together, waitFor } from "../support/wait.ts";

export interface PeeringOptions {
  readonly inviteFlags?: readonly string[];
  readonly acceptFlags?: readonly string[];
}

/** The lab's default links have no encryption. */
const UNENCRYPTED = "--allow-unencrypted";

export function inviteArguments(guest: Cluster): string[] {
  return ["peer", "invite", guest.name, UNENCRYPTED];
}

export function acceptArguments(host: Cluster, token: string): string[] {
  return ["peer", "accept", token, "--name", host.name, UNENCRYPTED];
}

/** Once both sides are Ready, returns a function that ends the peering. */
export async function peerClusters(
  host: Cluster,
  guest: Cluster,
  { inviteFlags = [], acceptFlags = [] }: PeeringOptions = {},
): Promise<() => Promise<void>> {
  const unpeer = (): Promise<void> => unpeerClusters(host, guest);
  // An earlier run may have been cut short.
  await unpeer();
  try {
    const token = (await host.aeroctl([...inviteArguments(guest), ...inviteFlags])).trim();
    await guest.aeroctl([...acceptArguments(host, token), ...acceptFlags]);
    await together([awaitPeer(host, guest), awaitPeer(guest, host)]);
  } catch (error) {
    await unpeer();
    throw error;
  }
  return unpeer;
}

export function unpeerClusters(a: Cluster, b: Cluster): Promise<void> {
  const forget = (cluster: Cluster, peer: Cluster): Promise<string> =>
    cluster.kubectl(["delete", "aeropeer", peer.name, "--ignore-not-found"]);
  return uninterrupted(async () => void (await together([forget(a, b), forget(b, a)])));
}

/** Waits until `cluster` calls `peer` Ready. */
export function awaitPeer(cluster: Cluster, peer: Cluster): Promise<AeroPeer> {
  const check = async (): Promise<AeroPeer> => {
    const found = await cluster.get<AeroPeer>("aeropeer", peer.name);
    if (!isReady(found)) throw new Error(readyCondition(found)?.message ?? "it has no status");
    return found;
  };
  return waitFor(`${cluster.name} to reach its peer ${peer.name}`, check, { intervalMs: 500 });
}
