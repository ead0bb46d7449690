/** Stands in for the kernel's maps: it outlives a role, and checks the order of what is written to it. */
import assert from "node:assert/strict";
import { endpointKey, prefixKey } from "../../../../../link/wire/address.ts";

export class Mirror {
  #paths = new Map();
  #routes = new Map();
  #grants = new Map();
  #defaultPeer;

  contents() {
    return {
      paths: [...this.#paths.values()],
      routes: [...this.#routes.values()],
      grants: [...this.#grants.values()],
      defaultPeer: this.#defaultPeer,
    };
  }

  setPath(path) {
    this.#paths.set(endpointKey(path.peer), path);
  }

  deletePath(peer) {
    const { routes, grants, defaultPeer } = this.contents();
    const named = [...routes, ...grants].map((entry) => entry.peer).concat(defaultPeer);
    assert.ok(!named.some((each) => each && endpointKey(each) === endpointKey(peer)), "the path is in use");
    this.#paths.delete(endpointKey(peer));
  }

  setDefault(peer) {
    this.#checkPath(peer);
    this.#defaultPeer = peer;
  }

  setRoute(route) {
    if (route.peer) this.#checkPath(route.peer);
    this.#routes.set(prefixKey(route.prefix), route);
  }

  deleteRoute(prefix) {
    this.#routes.delete(prefixKey(prefix));
  }

  setGrant(grant) {
    this.#checkPath(grant.peer);
    this.#grants.set(grantKey(grant), grant);
  }

  deleteGrant(grant) {
    this.#grants.delete(grantKey(grant));
  }

  /** Every simulated packet takes the slow path, so the kernel has seen no use. */
  routeUse() {}
  grantUse() {}

  #checkPath(peer) {
    assert.ok(this.#paths.has(endpointKey(peer)), "a path is named before it is set");
  }
}

function grantKey({ source, peer }) {
  return `${prefixKey(source)} ${endpointKey(peer)}`;
}
