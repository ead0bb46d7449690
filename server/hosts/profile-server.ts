/** What a Server does for hosts outside the cluster: it tells them their settings, and keeps their fixed prefixes. */
import type { Server } from "node:net";
import type { AeroClient } from "../../api/kinds.ts";
import { isTerminating } from "../../api/object.ts";
import type { InfraConfig } from "../../infra/supervisor.ts";
import { clearTextRefusal, enrolledName, hostWant, termsOf } from "../../kube/settings/hosts.ts";
import { clientTrust } from "../../kube/settings/trust.ts";
import type { Profile, ProfileAnswer } from "../../link/host/profile.ts";
import { serveProfiles } from "../../link/host/profile-exchange.ts";
import { endpointsOf } from "../../link/protocol/neighbor/infra-set.ts";
import type { PublicKeyText } from "../../link/trust/keys.ts";
import { nodeId } from "../../link/wire/aero/identity.ts";
import { familiesOf, formatAddress, formatPrefix } from "../../link/wire/ip/address.ts";
import type { OmniSettings } from "../../link/wire/omni/settings.ts";
import type { Logger } from "../../process/log.ts";
import type { ApiLeaseStore } from "../leases/store.ts";

const RESERVE_INTERVAL_MS = 2_000;

export class ProfileServer {
  readonly #store: ApiLeaseStore;
  readonly #log: Logger;
  readonly #interval: NodeJS.Timeout;
  /** By AeroClient: why it cannot have a fixed prefix. */
  #refusals = new Map<string, string>();
  #config: InfraConfig | undefined;
  #listener: { readonly port: number; readonly server: Server } | undefined;
  #reserving = false;

  constructor(store: ApiLeaseStore, log: Logger) {
    this.#store = store;
    this.#log = log;
    this.#interval = setInterval(() => void this.#reserve(), RESERVE_INTERVAL_MS);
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
    clearInterval(this.#interval);
    this.#listener?.server.close();
  }

  #hosts(): AeroClient[] {
    return [...this.#store.clients.values().filter((client) => !client.spec.node && !isTerminating(client))];
  }

  #answer(config: InfraConfig, key: PublicKeyText): ProfileAnswer {
    const [host, twin] = this.#hosts().filter(({ spec }) =>
      [spec.publicKey, spec.nextPublicKey].includes(key),
    );
    if (!host) return { refused: `no AeroClient of link ${config.link.metadata.name} has the key ${key}` };
    if (twin)
      return { refused: `AeroClients ${host.metadata.name} and ${twin.metadata.name} have the same key` };
    const refused =
      clearTextRefusal(host, config.settings.encryption) ?? this.#refusals.get(host.metadata.name);
    return refused === undefined ? profileOf(config, host) : { refused };
  }

  /** A fixed prefix is leased from its enrolment on, so that no pod gets it while the host is away. */
  async #reserve(): Promise<void> {
    if (!this.#config || this.#reserving) return;
    this.#reserving = true;
    const { identity } = this.#config.settings;
    const refusals = new Map<string, string>();
    for (const host of this.#hosts()) {
      const { name: client, staticLeases } = termsOf(host);
      const sender = {
        nodeId: nodeId(identity, "client", client),
        proven: true,
        from: { address: 0n, port: 0 },
      };
      for (const { holderId: id, prefix } of staticLeases) {
        const answer = await this.#store.confirm({ ...sender, client, holder: { id } }, [prefix]);
        if (answer.kind === "refused") refusals.set(host.metadata.name, answer.message);
      }
    }
    for (const [host, cause] of refusals) {
      if (this.#refusals.get(host) !== cause)
        this.#log.warn({ host, cause }, "cannot reserve a host's prefix");
    }
    this.#refusals = refusals;
    this.#reserving = false;
  }
}

function profileOf({ link, settings, self }: InfraConfig, host: AeroClient): ProfileAnswer {
  const trust = clientTrust(link);
  if (!trust || trust.mode === "none")
    return { refused: `link ${link.metadata.name} has no authentication, which hosts need` };
  const { identity, mtu, probeIntervalMs, serversPerClient, fastPath, encryption, servicePrefixes } =
    settings;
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
