/** A NAT before one node. It lets in only what answers something that has gone out. */
import { endpointKey } from "../../../../../link/wire/ip/address.ts";

const IDLE_MS = 30_000;

export class Nat {
  /** By the remote endpoint: the outside port that was used toward it, and when. */
  #flows = new Map();
  #nextPort = 40_000;

  /** With `random`, each remote endpoint sees another port. Else they all see the node's own, or `port`. */
  constructor(net, address, { random = false, port } = {}) {
    Object.assign(this, { net, address, random, port });
  }

  outward(from, to) {
    const port = this.#live(to)?.port ?? (this.random ? this.#nextPort++ : (this.port ?? from.port));
    this.#flows.set(endpointKey(to), { port, inside: from, usedAt: this.net.now });
    return { address: this.address, port };
  }

  /** Nothing if it is not let in. */
  inward(from, to) {
    const flow = this.#live(from);
    return flow?.port === to.port ? flow.inside : undefined;
  }

  flush() {
    this.#flows.clear();
  }

  #live(remote) {
    const flow = this.#flows.get(endpointKey(remote));
    return flow && this.net.now - flow.usedAt < IDLE_MS ? flow : undefined;
  }
}
