/** The cluster's leases tell which pod, claim, node or host holds an address. */

import { AERO_LEASES, type AeroLease } from "../../../api/kinds.ts";
import { leaseName } from "../../../api/names.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { isReserved } from "../../../kube/resources/reserve.ts";
import { hostNameOf } from "../../../kube/settings/hosts.ts";
import { LONGEST_PREFIX } from "../../../link/wire/aero/aero-address.ts";
import {
  type Address,
  contains,
  familyOf,
  fullLength,
  type Prefix,
  parseAddress,
  parsePrefix,
  prefixOf,
} from "../../../link/wire/ip/address.ts";
import { PrefixMap } from "../../../link/wire/ip/prefix-map.ts";
import type { Installation } from "./installation.ts";

type Lease = AeroLease["spec"];

/** An address of ours that nobody is known to hold has the leases listed again, but no more often than this. */
const RELIST_MS = 10_000;

/** `NAMESPACE/POD`, `node/NAME`, `host/NAME`, `reserve/NODE`, or `claim/NAMESPACE/NAME` while no pod has the claim. */
export function holderOf({ pod, claim, client }: Lease): string {
  if (isReserved({ pod })) return `reserve/${client}`;
  if (pod) return `${pod.namespace}/${pod.name}`;
  if (claim) return `claim/${claim.namespace}/${claim.name}`;
  const host = hostNameOf(client);
  return host ? `host/${host}` : `node/${client}`;
}

export class Holders {
  readonly #installation: Installation;
  #leases = new PrefixMap<Lease>();
  #listedAt = 0;

  static async list(installation: Installation): Promise<Holders> {
    const holders = new Holders(installation);
    await holders.#list();
    return holders;
  }

  private constructor(installation: Installation) {
    this.#installation = installation;
  }

  nameOf(text: string | undefined): string | undefined {
    if (text === undefined) return undefined;
    const address = parseAddress(text);
    const lease = this.#leases.match(address);
    const isDue = !lease && performance.now() - this.#listedAt > RELIST_MS;
    // The names are a help, and no reason to end a stream.
    if (isDue && rangeOf(this.#installation, "prefixes", address)) this.#list().catch(() => {});
    return lease && holderOf(lease);
  }

  async #list(): Promise<void> {
    this.#listedAt = Number.POSITIVE_INFINITY;
    try {
      const leases = new PrefixMap<Lease>();
      for await (const { items } of this.#installation.api.pages(AERO_LEASES, {}))
        for (const { spec } of items) leases.set(parsePrefix(spec.prefix), spec);
      this.#leases = leases;
    } finally {
      this.#listedAt = performance.now();
    }
  }
}

/** Of the links' own ranges, or of their peers', the one that has the address. */
export function rangeOf(
  { links }: Installation,
  field: "prefixes" | "peerPrefixes",
  address: Address,
): Prefix | undefined {
  return links
    .flatMap(({ status }) => status?.[field] ?? [])
    .map(parsePrefix)
    .find((range) => contains(range, address));
}

/** A lease is named after its prefix, so this asks for each name that it could have, and never for them all. */
export async function leaseCovering(
  api: ApiClient,
  address: Address,
  within?: Prefix,
): Promise<AeroLease | undefined> {
  const family = familyOf(address);
  const shortest = within?.length ?? fullLength(family, 1);
  for (let length = fullLength(family, LONGEST_PREFIX[family]); length >= shortest; length--) {
    const name = leaseName(prefixOf(address, length));
    // Not `get`, which a user's role would have to allow as well.
    const [lease] = await api.list(AERO_LEASES, { fieldSelector: `metadata.name=${name}` });
    if (lease) return lease;
  }
  return undefined;
}

export function leasesOfPod(
  api: ApiClient,
  { namespace, name }: { namespace?: string; name: string },
): Promise<AeroLease[]> {
  return api.list(AERO_LEASES, { fieldSelector: `spec.pod.namespace=${namespace},spec.pod.name=${name}` });
}
