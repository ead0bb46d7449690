/** Objects as the API server would return them, for tests that need none. */
import type { AeroLease, AeroLink, AeroPrefix, Node, Pod } from "../../api/kinds.ts";

function metadata(name: string, more = {}) {
  return {
    name,
    uid: `uid-${name}`,
    resourceVersion: "1",
    generation: 1,
    creationTimestamp: "2025-01-01T00:00:00Z",
    ...more,
  };
}

export function aLink(name: string, spec = {}, status?: object): AeroLink {
  return {
    metadata: metadata(name),
    spec: {
      underlayFamily: "auto",
      encapsulation: { type: "aero" },
      servers: { replicas: 2 },
      relays: { replicas: 2 },
      ...spec,
    },
    status,
  };
}

export function aPrefix(
  name: string,
  cidr: string,
  { link = "default", accepted = false, year = 2025, ...spec } = {},
): AeroPrefix {
  const conditions = ["Accepted", "Ready"].map((type) => ({ type, status: "True" }));
  return {
    metadata: metadata(name, { creationTimestamp: `${year}-01-01T00:00:00Z` }),
    spec: { link, cidr, ...spec },
    status: accepted ? { conditions } : undefined,
  };
}

export function aLease(prefix: string, pod?: object, link = "default"): AeroLease {
  return { metadata: metadata(prefix), spec: { link, prefix, client: "n1", pod } };
}

export function aNode(
  name: string,
  { labels = {}, addresses = [["InternalIP", "192.0.2.1"]], ...spec } = {},
): Node {
  return {
    metadata: metadata(name, { labels }),
    spec,
    status: { addresses: addresses.map(([type, address]) => ({ type, address })) },
  };
}

export function aPod(name: string, nodeName?: string, status = {}, more = {}): Pod {
  return { metadata: metadata(name, more), spec: { nodeName }, status };
}
