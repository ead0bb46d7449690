import type { Server } from "node:net";
import type { AeroClient } from "../../api/kinds.ts";
import type { InfraConfig } from "../../infra/program.ts";
import { clearTextRefusal, enrolledName, hostWant } from "../../kube/settings/hosts.ts";
import { clientTrust } from "../../kube/settings/trust.ts";
import type { Profile, ProfileAnswer } from "../../link/host/profile.ts";
import { serveProfiles } from "../../link/host/profile-exchange.ts";
import { endpointsOf } from "../../link/protocol/neighbor/infra-set.ts";
import type { PublicKeyText } from "../../link/trust/keys.ts";
import { familiesOf, formatAddress, formatPrefix } from "../../link/wire/ip/address.ts";
import type { OmniSettings } from "../../link/wire/omni/settings.ts";
import type { Logger } from "../../process/log.ts";
import type { ApiLeaseStore } from "../leases/store.ts";
import type { StaticPrefixes } from "./static-prefixes.ts";

/**
 * The ProfileServer tells a host outside the cluster its profile: the link settings that it cannot read from the
 * API. It listens on TCP at the Server's port, and knows each host by the key that it proves in TLS.
 */
export class ProfileServer {
  readonly #store: ApiLeaseStore;
  readonly #staticPrefixes: StaticPrefixes;
  readonly #log: Logger;
  #config: InfraConfig | undefined;
  #listener: { readonly port: number; readonly server: Server } | undefined;

  constructor(store: ApiLeaseStore, staticPrefixes: StaticPrefixes, log: Logger) {
    this.#store = store;
    this.#staticPrefixes = staticPrefixes;
    this.#log = log;
  }

  /** Rejects if the port is taken. */
  async configure(config: InfraConfig): Promise<void> {
    const { port } = config.self;
    this.#config = config;
    if (this.#listener?.port === port) return;
    this.#listener?.server.close();
    const server = await serveProfiles({
      port,
      key: () => (this.#config ?? config).key,
      answer: (hostKey) => this.#answer(this.#config ?? config, hostKey),
      onFailedHandshake: (error) => this.#log.debug({ cause: error.message }, "a host's handshake failed"),
    });
    this.#listener = { port, server };
  }

  stop(): void {
    this.#listener?.server.close();
  }

  #answer(config: InfraConfig, key: PublicKeyText): ProfileAnswer {
    const [host, twin] = this.#store
      .hosts()
      .filter(({ spec }) => [spec.publicKey, spec.nextPublicKey].includes(key));
    if (!host) return { refused: `no AeroClient of link ${config.link.metadata.name} has the key ${key}` };
    if (twin)
      return { refused: `AeroClients ${host.metadata.name} and ${twin.metadata.name} have the same key` };
    const refused =
      clearTextRefusal(host, config.settings.encryption) ??
      this.#staticPrefixes.whyRefused(host.metadata.name);
    return refused === undefined ? profileOf(config, host) : { refused };
  }
}

function profileOf({ link, settings, self }: InfraConfig, host: AeroClient): ProfileAnswer {
  const trust = clientTrust(link);
  if (!trust || trust.mode === "none")
    return { refused: `link ${link.metadata.name} has no authentication, which hosts need` };
  const { identity, mtu, probeIntervalMs, serversPerClient, fastPath, servicePrefixes } = settings;
  // A host reports no stage, so it gets only the kind of path that the link prefers, and has none to fall back on.
  const encryption: Profile["encryption"] = ["preferred", "wireguard"].includes(settings.encryption)
    ? "wireguard"
    : "none";
  const { viaGateway, prefixes = [] } = host.spec;
  const families = familiesOf(servicePrefixes);
  const profile = {
    ...{ identity, mtu, probeIntervalMs, serversPerClient, fastPath, encryption },
    omni: settings.omni && omniOf(settings.omni),
    link: link.metadata.name,
    name: enrolledName(host),
    wants: families.flatMap((family) => hostWant(host, family) ?? []),
    staticPrefixes: prefixes,
    server: self.id,
    servers: settings.servers.map((server) => ({
      id: server.id,
      addresses: viaGateway ? [] : endpointsOf(server).map(({ address }) => formatAddress(address)),
    })),
    serverPort: settings.ports.server,
    clientPort: settings.ports.client,
    routeOptimization: viaGateway ? ("none" as const) : settings.routeOptimization,
    authentication: trust.mode,
    publicKeys: [...trust.publicKeys],
    revoked: [...trust.revoked],
    servicePrefixes: servicePrefixes.map(formatPrefix),
    peerPrefixes: settings.peerPrefixes.map(formatPrefix),
  };
  return { profile };
}

/** A host has one underlay, and so no use for selectors of its own. */
function omniOf({
  ulaPrefix,
  optionType,
  protocolNumber,
  bulk,
  packingDelayMs,
}: OmniSettings): Profile["omni"] {
  return { ulaPrefix: formatAddress(ulaPrefix), optionType, protocolNumber, bulk, packingDelayMs };
}
