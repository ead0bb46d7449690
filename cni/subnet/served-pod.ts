import { isDeepStrictEqual } from "node:util";
import { RateLimit } from "../../link/core/rate-limit.ts";
import type { Link } from "../../link/datapath/netlink/index.ts";
import { type Frame, RouterSocket } from "../../link/datapath/sockets/router-socket.ts";
import type { DropReason } from "../../link/wire/drop.ts";
import type { Prefix } from "../../link/wire/ip/address.ts";
import { parseMac } from "../agent/pods/mac.ts";
import type { PodAllocation } from "../agent/state/allocation.ts";
import { Router, type RouterState } from "./router.ts";

export interface ServedPodOptions {
  readonly allocation: PodAllocation;
  readonly prefix: Prefix;
  readonly veth: Link;
  readonly restored: RouterState;
  readonly onChange: (state: RouterState) => void;
  readonly onDrop: (reason: DropReason) => void;
}

/** Each costs a repair of the node and a write. Further changes wait for the next tick. */
const MAX_PROMPT_CHANGES_PER_SECOND = 4;

/** A ServedPod runs one pod's `Router` on a socket at the node's end of its veth. */
export class ServedPod {
  readonly allocation: PodAllocation;
  readonly router: Router;
  readonly #options: ServedPodOptions;
  readonly #socket: RouterSocket;
  readonly #changes = new RateLimit(MAX_PROMPT_CHANGES_PER_SECOND);
  #reported: RouterState;

  constructor(options: ServedPodOptions) {
    const { allocation, prefix, veth, restored } = options;
    const podMac = parseMac(allocation.sandbox.mac);
    const settings = { holderId: allocation.holder.id, prefix, podMac, mtu: veth.mtu, random: Math.random };
    this.allocation = allocation;
    this.router = new Router(settings, performance.now(), restored);
    this.#options = options;
    this.#reported = restored;
    this.#socket = new RouterSocket(veth.index, (frame) => this.#receive(frame));
  }

  /** Call it about once a second. */
  tick(): void {
    const advertisement = this.router.tick(performance.now());
    if (advertisement) this.#send(advertisement);
    this.#socket.resume();
    this.#report(() => true);
  }

  stop(): void {
    this.#socket.close();
    this.#report(() => true);
  }

  #receive(frame: Frame): void {
    const now = performance.now();
    const outcome = this.router.receive(now, frame);
    if (outcome.kind === "drop") {
      this.#options.onDrop(outcome.reason);
      // The rest of a flood is the kernel's to drop, at the sender's cost.
      if (outcome.reason === "limit") this.#socket.pause();
      return;
    }
    if (outcome.kind === "answer") this.#send(outcome.frame);
    this.#report(() => this.#changes.take(now));
  }

  #send(frame: Frame): void {
    if (!this.#socket.send(frame)) this.#options.onDrop("kernel_refused");
  }

  #report(allowed: () => boolean): void {
    const state = this.router.state();
    if (isDeepStrictEqual(state, this.#reported) || !allowed()) return;
    this.#reported = state;
    this.#options.onChange(state);
  }
}
