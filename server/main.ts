import type { InfraContext } from "../infra/context.ts";
import { runInfraProcess } from "../infra/process.ts";
import type { InfraProgram } from "../infra/supervisor.ts";
import { ServerRuntime } from "../link/runtime/infra/server.ts";
import { ClientDirectory } from "./client-directory.ts";
import { ProfileServer } from "./hosts/profile-server.ts";
import { ApiLeaseStore } from "./leases/store.ts";

export async function main(): Promise<void> {
  await runInfraProcess("server", serverProgram);
}

function serverProgram({ api, link, log }: InfraContext): InfraProgram {
  let runtime: ServerRuntime | undefined;
  const store = new ApiLeaseStore({
    api,
    link,
    log,
    onRevoked: (holderId, prefix) => runtime?.revoke(holderId, prefix),
  });
  const directory = new ClientDirectory(store.clients);
  const hosts = new ProfileServer(store, log);
  return {
    async startRuntime(options) {
      for (const metric of store.dhcp.metrics) options.registry.registerMetric(metric);
      runtime = await ServerRuntime.start({ ...options, store });
      return runtime;
    },
    support: {
      start: () => store.start(),
      configure(config) {
        const { identity, ports, servers } = config.settings;
        const shard = { index: servers.indexOf(config.self), count: servers.length };
        store.configure({ identity, clientPort: ports.client, shard });
        directory.configure(config.settings);
        config.keyring.setDirectory("clients", directory);
        return hosts.configure(config);
      },
      whyNotReady: () => store.whyNotReady(),
      stop() {
        hosts.stop();
        return store.stop();
      },
    },
  };
}
