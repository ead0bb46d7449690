import { readFileSync } from "node:fs";
import type { Millis } from "../../core/timers.ts";
import { toSeconds } from "../../datapath/clock.ts";
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import { PAIRINGS } from "../../datapath/maps/layout.ts";
import type { Capabilities } from "../../underlay/underlay.ts";
import type { RuntimeConfig } from "../role-config.ts";

/** This says whether the kernel forwards all of a link's packets on this node, and if not, why. */
export interface DataPath {
  readonly mode: "kernel" | "partial" | "userspace";
  readonly detail?: string;
}

/** A Server or Relay opens the maps within a second of binding its port, or of the agent making them. */
const GRACE_MS = 5_000;
/** It writes its entry every second. One this old was left by an earlier process. */
const STALE_SECONDS = 30;

/** `pairings` is a mask of `PAIRINGS`. `faults` are the other reasons for which some packets cross user space. */
export function partialDataPath(
  pairings: number,
  { whyNoFastPath }: Capabilities,
  faults: readonly string[],
): DataPath {
  const missing = Object.entries(PAIRINGS).flatMap(([name, bit]) => (pairings & bit ? [] : name));
  const tooOld = `${missing.join(" and ")} go through user space: the kernel needs Linux 6.3 for them`;
  const details = [...faults];
  if (whyNoFastPath)
    details.push(`all but direct data in WireGuard goes through user space, since ${whyNoFastPath}`);
  else if (missing.length > 0) details.push(tooOld);
  return details.length > 0 ? { mode: "partial", detail: details.join("; ") } : { mode: "kernel" };
}

/**
 * This finds the Server or Relay of this node that runs but is not in the eBPF maps, and so forwards in user space.
 * The agent looks for itself, since one that SELinux or a missing capability keeps from the maps otherwise works.
 */
export class UserSpaceRoles {
  /** By role, since when it has been missing from the maps. */
  #missingSince = new Map<string, Millis>();

  /** Call it every few seconds. */
  check(now: Millis, maps: KernelMaps, config: RuntimeConfig): void {
    const missingSince = new Map<string, Millis>();
    for (const { role, port } of infraRolesHere(config)) {
      const entry = maps.roles.get({ value: port });
      const isInKernel = entry !== undefined && toSeconds(now) - entry.aliveAt <= STALE_SECONDS;
      if (!isInKernel && isBound(port)) missingSince.set(role, this.#missingSince.get(role) ?? now);
    }
    this.#missingSince = missingSince;
  }

  faults(now: Millis): string[] {
    return [...this.#missingSince]
      .filter(([, since]) => now - since >= GRACE_MS)
      .map(
        ([role]) =>
          `the node's ${role} forwards in user space, since it cannot use the eBPF maps (its log says why)`,
      );
  }
}

/** The Server and the Relay that the link has on this node, if it has. */
export function infraRolesHere({ settings, addresses }: RuntimeConfig): { role: string; port: number }[] {
  return Object.entries({ Server: settings.servers, Relay: settings.relays }).flatMap(([role, listed]) => {
    const here = listed.find((it) => it.addresses.some((address) => addresses.includes(address)));
    return here ? { role, port: here.port } : [];
  });
}

function isBound(udpPort: number): boolean {
  const hex = udpPort.toString(16).padStart(4, "0");
  return new RegExp(`^ *\\d+: 0{8}:${hex} `, "im").test(readFileSync("/proc/self/net/udp", "latin1"));
}
