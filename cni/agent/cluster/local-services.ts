import { isIP } from "node:net";
import { isDeepStrictEqual } from "node:util";
import { type ApiObject, bareMetadata } from "../../../api/object.ts";
import { SERVICES, type Service } from "../../../api/upstream/multicluster.ts";
import { sidesOf, WatchCache } from "../../../kube/cache/watch-cache.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { fullLength, isPlainIp, type Prefix, parseAddress, prefixOf } from "../../../link/wire/ip/address.ts";
import type { Logger } from "../../../process/log.ts";
import type { LocalFrontend } from "../host/tables/local-service-table.ts";

/** Ours: bounds the size of the node's nftables table. */
const MAX_FRONTENDS = 16_384;

const PROTOCOLS: Readonly<Record<string, LocalFrontend["protocol"]>> = {
  TCP: "tcp",
  UDP: "udp",
  SCTP: "sctp",
};

type SlimService = ApiObject & { readonly frontends?: readonly LocalFrontend[] };

/**
 * LocalServices watches the Services whose `externalTrafficPolicy` is `Local`. Pods can reach all endpoints at
 * their external addresses only with the rules of `renderLocalServices`.
 */
export class LocalServices {
  readonly #services: WatchCache<SlimService>;
  readonly #log: Logger;
  readonly #handlers: (() => void)[] = [];
  #frontends: LocalFrontend[] | undefined;

  constructor(api: ApiClient, log: Logger) {
    this.#log = log;
    // The API cannot select by traffic policy. These two selectors leave out what kube-proxy ignores.
    this.#services = new WatchCache<SlimService>(api, SERVICES, {
      log,
      fieldSelector: "spec.clusterIP!=None",
      labelSelector: "!service.kubernetes.io/service-proxy-name",
      trim: (service) => ({ metadata: bareMetadata(service.metadata), frontends: localFrontendsOf(service) }),
    });
    this.#services.onChange((change) => {
      const { before, after } = sidesOf(change);
      if (isDeepStrictEqual(before?.frontends ?? [], after?.frontends ?? [])) return;
      this.#frontends = undefined;
      for (const handler of this.#handlers) handler();
    });
  }

  /** Returns at once, whether or not the API server is there. */
  start(): void {
    void this.#services.start();
  }

  stop(): Promise<void> {
    return this.#services.stop();
  }

  onChange(handler: () => void): void {
    this.#handlers.push(handler);
  }

  /** Nothing until the Services have been listed. */
  frontends(): readonly LocalFrontend[] | undefined {
    if (this.#frontends || !this.#services.synced) return this.#frontends;
    const all = [...this.#services.values()].flatMap(({ frontends = [] }) => frontends);
    if (all.length > MAX_FRONTENDS) {
      this.#log.warn(
        `Services with externalTrafficPolicy Local have ${all.length} outside ports; at those beyond the first ${MAX_FRONTENDS}, kube-proxy may take pods for outside clients`,
      );
    }
    this.#frontends = all.slice(0, MAX_FRONTENDS);
    return this.#frontends;
  }
}

export function localFrontendsOf({ spec, status }: Service): LocalFrontend[] {
  if (spec?.externalTrafficPolicy !== "Local") return [];
  const ranges = spec.loadBalancerSourceRanges ?? [];
  const limit = ranges.length > 0 && { sourceRanges: ranges.flatMap(parseRange) };
  // kube-proxy lets traffic for a balancer in mode Proxy leave the node.
  const balancers = (status?.loadBalancer?.ingress ?? []).filter(({ ipMode }) => ipMode !== "Proxy");
  const addresses = [
    ...(spec.externalIPs ?? []).filter(isPlainIp).map((ip) => ({ address: parseAddress(ip) })),
    ...balancers.flatMap(({ ip = "" }) => (isPlainIp(ip) ? { address: parseAddress(ip), ...limit } : [])),
  ];
  return (spec.ports ?? []).flatMap(({ port, nodePort, protocol: name = "TCP" }) => {
    const protocol = PROTOCOLS[name];
    if (!protocol) return [];
    return [
      ...addresses.map((it) => ({ ...it, protocol, port })),
      ...(nodePort ? [{ protocol, port: nodePort }] : []),
    ];
  });
}

/** The API takes a range with spaces around it or with host bits set. One that we cannot read admits nobody. */
function parseRange(text: string): Prefix[] {
  const [, host = "", digits] = /^([^%]*)\/(\d{1,3})$/.exec(text.trim()) ?? [];
  const family = isIP(host);
  if (family !== 4 && family !== 6) return [];
  const length = fullLength(family, Number(digits));
  return length <= 128 ? [prefixOf(parseAddress(host), length)] : [];
}
