/**
 * To carry conntrack's flows, the eBPF programs need it to be lenient, and need to know its time-outs. This file
 * sees to both.
 */
import { readFileSync, writeFileSync } from "node:fs";
import { Netfilter } from "../netlink/netfilter/netfilter.ts";
import { sysctlFile } from "../sysctl.ts";
import { KernelMap } from "./kernel-map.ts";
import { CONNTRACK_SETTINGS, ID } from "./layout.ts";
import { pinPath } from "./pins.ts";
import type { ValueOf } from "./struct.ts";

type Settings = ValueOf<typeof CONNTRACK_SETTINGS>;

/**
 * Conntrack sees only the two ends of a carried connection. Without these it would call the last packets
 * invalid for their sequence numbers, and not translate them. The pods' own TCP still checks the numbers.
 */
const LENIENCIES = ["tcp_be_liberal", "tcp_ignore_invalid_rst"];
/** `bpf_ct_change_timeout` takes more as no time-out at all. It is over 24 days. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;
const ONLY_ENTRY = { value: 0 };
const IPCTNL_MSG_CT_GET_STATS = (1 << 8) | 5;

/** Has the kernel load conntrack's module, if nothing on the node has yet. Any request does that. */
export function loadConntrack(): void {
  using netfilter = new Netfilter();
  netfilter.ask("load conntrack", 0, { type: IPCTNL_MSG_CT_GET_STATS, mode: "once", parts: [] });
}

export class ConntrackSettings {
  readonly #map = new KernelMap(pinPath("conntrack"), ID, CONNTRACK_SETTINGS);

  /** A flow of a pod that a policy selects is carried only if its mark has this generation. */
  get generation(): number {
    return this.#map.get(ONLY_ENTRY)?.generation ?? 0;
  }

  set generation(generation: number) {
    this.#update({ generation });
  }

  /** Makes conntrack lenient, and copies the node's time-outs, which kube-proxy or anyone may have changed. */
  sync(): void {
    for (const name of LENIENCIES) if (read(name) === 0) writeFileSync(fileOf(name), "1");
    const millis = (name: string): number => Math.min(read(name) * 1000, MAX_TIMEOUT_MS);
    this.#update({
      tcpMs: millis("tcp_timeout_established"),
      udpMs: millis("udp_timeout"),
      udpStreamMs: millis("udp_timeout_stream"),
    });
  }

  #update(change: Partial<Settings>): void {
    this.#map.set(ONLY_ENTRY, { ...this.#map.get(ONLY_ENTRY), ...change });
  }
}

function fileOf(name: string): string {
  return sysctlFile(`netfilter/nf_conntrack_${name}`);
}

function read(name: string): number {
  return Number(readFileSync(fileOf(name), "utf8"));
}
