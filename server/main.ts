/** The Server delegates prefixes to its link's Clients, and carries the traffic that has no direct path. */
import type { InfraContext } from "../infra/context.ts";
import { runInfraProcess } from "../infra/process.ts";
import type { InfraProgram } from "../infra/program.ts";
import { ServerRuntime } from "../link/runtime/infra/server.ts";
import { ClientDirectory } from "./client-directory.ts";
import { ProfileServer } from "./hosts/profile-server.ts";
import { StaticPrefixes } from "./hosts/static-prefixes.ts";
import { ApiLeaseStore } from "./leases/store.ts";

export async function main(): Promise<void> {
  await runInfraProcess("server", serverProgram);
}

function serverProgram(context: InfraContext): InfraProgram {
  let runtime: ServerRuntime | undefined;
  const store = new ApiLeaseStore({
    ...context,
    onRevoked: (holderId, prefix) => runtime?.revoke(holderId, prefix),
  });
  const directory = new ClientDirectory(store.clients);
  const staticPrefixes = new StaticPrefixes(store, context);
  const profiles = new ProfileServer(store, staticPrefixes, context.log);
  for (const metric of store.dhcp.metrics) context.registry.registerMetric(metric);
  return {
    start: () => store.start(),
    whyNotReady: () => store.whyNotReady(),
    configure(config) {
      const { identity, ports, servers } = config.settings;
      const shard = { index: servers.indexOf(config.self), count: servers.length };
      store.configure({ identity, clientPort: ports.client, shard });
      directory.configure(config.settings);
      config.keyring.setDirectory("clients", directory);
      staticPrefixes.configure(identity);
      return profiles.configure(config);
    },
    async startRuntime(options) {
      runtime = await ServerRuntime.start({ ...options, store });
      return runtime;
    },
    stop() {
      staticPrefixes.stop();
      profiles.stop();
      return store.stop();
    },
  };
}
