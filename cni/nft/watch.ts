import { Netfilter } from "../../link/datapath/netlink/netfilter/netfilter.ts";
import { readGeneration } from "../../link/datapath/netlink/netfilter/nftables.ts";
import { BACKSTOP_MS, Controller, type Telemetry } from "../../process/controller.ts";

const INTERVAL_MS = 250;
/** kube-proxy can change its rules without a pause. */
const MIN_GAP_MS = 1_000;

/**
 * An NftablesWatch reports that somebody has changed some nftables table of the node.
 *
 * It polls the ruleset's generation number, and does not join the multicast group NFNLGRP_NFTABLES. While that group
 * has a listener, the kernel holds a buffer for each rule of a transaction until the commit ends: some 50 MiB for
 * 10,000 rules. kube-proxy's full syncs and our own policy table can be many times that size.
 */
export class NftablesWatch {
  readonly #netfilter = new Netfilter();
  readonly #controller: Controller;
  #generation: number | undefined;
  #quietUntil = 0;

  constructor(telemetry: Telemetry, onChange: () => void) {
    this.#controller = new Controller(telemetry, {
      name: "nftables",
      intervalMs: INTERVAL_MS,
      idle: { when: () => !this.#hasChanged(), intervalMs: BACKSTOP_MS },
      retriesEarly: false,
      reconcile: () => this.#poll(onChange),
    });
  }

  async stop(): Promise<void> {
    await this.#controller.stop();
    this.#netfilter[Symbol.dispose]();
  }

  #hasChanged(): boolean {
    return performance.now() >= this.#quietUntil && readGeneration(this.#netfilter) !== this.#generation;
  }

  #poll(onChange: () => void): void {
    if (!this.#hasChanged()) return;
    this.#generation = readGeneration(this.#netfilter);
    this.#quietUntil = performance.now() + MIN_GAP_MS;
    onChange();
  }
}
