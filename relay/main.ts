/** The Relay joins its link's Servers to each other, to peer clusters, to BGP routers and to tunnels. */
import { AERO_DOCUMENTS, AERO_PEERS } from "../api/kinds.ts";
import type { InfraContext } from "../infra/context.ts";
import { runInfraProcess } from "../infra/process.ts";
import type { InfraConfig, InfraProgram, RuntimeHandle } from "../infra/program.ts";
import { WatchCache, whyNotListed } from "../kube/cache/watch-cache.ts";
import { loansOf } from "../kube/resources/claim-loans.ts";
import type { InfraOptions } from "../link/runtime/infra/infra.ts";
import { RelayRuntime } from "../link/runtime/infra/relay.ts";
import { PeeringMetrics } from "./peering/metrics.ts";
import { Peering } from "./peering/peering.ts";
import { clustersAmong, linksOf } from "./peering/plan.ts";
import { Routers } from "./routers.ts";
import { Tunnels } from "./tunnels.ts";

export async function main(): Promise<void> {
  await runInfraProcess("relay", relayProgram);
}

function relayProgram(context: InfraContext): InfraProgram {
  const { api, link, log } = context;
  const peers = new WatchCache(api, AERO_PEERS, { log, fieldSelector: `spec.link=${link}` });
  const documents = new WatchCache(api, AERO_DOCUMENTS, { log, fieldSelector: `spec.link=${link}` });
  const caches = [peers, documents];
  const metrics = new PeeringMetrics(link, context.registry);
  let config: InfraConfig;
  let running: { readonly runtime: RelayRuntime; readonly peering: Peering } | undefined;
  for (const cache of caches) cache.onChange(() => running?.peering.wake());

  const routers = new Routers(context, peers, () =>
    running && !running.runtime.whyNotReady() ? config : undefined,
  );

  async function startRuntime(options: InfraOptions): Promise<RuntimeHandle> {
    // The runtime must know the peers from its start, or it would prune their entries in the kernel as stale.
    const known = linksOf(
      clustersAmong(peers.values()),
      loansOf(config.settings.identity, documents.values()),
      () => undefined,
    );
    const runtime = await RelayRuntime.start({ ...options, config: { ...options.config, peers: known } });
    const peering = new Peering({ context, peers, documents, metrics, runtime, config: () => config });
    runtime.hasPeerRoutes = () => peering.isWarm;
    const tunnels = new Tunnels(context, peers, runtime, () => config);
    running = { runtime, peering };
    const stop = async (): Promise<void> => {
      running = undefined;
      await tunnels.stop();
      // The runtime stops first, so that the kernel keeps the peers' routes.
      await Promise.all([runtime.stop(), peering.stop()]);
    };
    await peering.start().catch(async (error: unknown) => {
      await stop();
      throw error;
    });
    return {
      configure: (config) => runtime.configure(config),
      whyNotReady: () => runtime.whyNotReady(),
      stop,
    };
  }

  return {
    startRuntime,
    start: async () => void (await Promise.all(caches.map((cache) => cache.start()))),
    configure(next) {
      config = next;
      running?.peering.wake();
    },
    whyNotReady: () => whyNotListed({ AeroPeers: peers, AeroDocuments: documents }),
    stop: async () => void (await Promise.all([routers.stop(), ...caches.map((cache) => cache.stop())])),
  };
}
