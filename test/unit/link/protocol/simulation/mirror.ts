/** Stands in for the kernel's maps: it outlives a role, and checks the order of what is written to it. */
import assert from "node:assert/strict";
import { endpointKey, prefixKey } from "../../../../../link/wire/ip/address.ts";

export class Mirror {
  #neighbors = new Map();
  #routes = new Map();
  #grants = new Map();
  #clusterPrefixes = new Map();
  #default;

  contents() {
    return {
      neighbors: [...this.#neighbors.values()].map(({ format: _, ...kept }) => kept),
      routes: [...this.#routes.values()],
      grants: [...this.#grants.values()],
      clusterPrefixes: new Map(this.#clusterPrefixes),
      defaultNeighbor: this.#default,
    };
  }

  setNeighbor(neighbor) {
    this.#neighbors.set(neighbor.id, neighbor);
    const own = new Set(neighbor.paths.map(({ peer }) => endpointKey(peer)));
    for (const { id, paths } of this.#neighbors.values())
      assert.ok(
        id === neighbor.id || !paths.some(({ peer }) => own.has(endpointKey(peer))),
        "two at one endpoint",
      );
  }

  deleteNeighbor(id) {
    const { routes, grants, defaultNeighbor } = this.contents();
    const named = [...routes, ...grants].map((entry) => entry.neighbor ?? entry.gateway);
    assert.ok(![...named, defaultNeighbor].includes(id), "the neighbor is in use");
    this.#neighbors.delete(id);
  }

  setDefault(id) {
    this.#check(id);
    this.#default = id;
  }

  setClusterPrefixes(clusterId, prefixes) {
    if (prefixes.length > 0) this.#clusterPrefixes.set(clusterId, prefixes);
    else this.#clusterPrefixes.delete(clusterId);
  }

  setRoute(route) {
    this.#check(route.neighbor ?? route.gateway);
    this.#routes.set(prefixKey(route.prefix), route);
  }

  deleteRoute(prefix) {
    this.#routes.delete(prefixKey(prefix));
  }

  setGrant(grant) {
    this.#check(grant.neighbor);
    this.#grants.set(grantKey(grant), grant);
  }

  deleteGrant(grant) {
    this.#grants.delete(grantKey(grant));
  }

  /** Every simulated packet takes the slow path, so the kernel has seen no use. */
  routeUse() {}
  grantUse() {}
  pathUse() {}

  #check(id) {
    assert.ok(id === undefined || this.#neighbors.has(id), "a neighbor is named before it is set");
  }
}

function grantKey({ source, neighbor }) {
  return `${prefixKey(source)} ${neighbor}`;
}
