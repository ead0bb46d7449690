import type { InfraContext } from "../infra/context.ts";
import type { Role } from "../infra/infra-node.ts";
import { runInfraProcess } from "../infra/process.ts";
import { ServerRuntime } from "../link/runtime/infra/server.ts";
import { HostDesk } from "./hosts.ts";
import { ClientDirectory } from "./leases/client-directory.ts";
import { ApiLeaseStore } from "./leases/store.ts";

export async function main(): Promise<void> {
  await runInfraProcess("server", serverRole);
}

function serverRole({ api, link, log }: InfraContext): Role {
  let station: ServerRuntime | undefined;
  const store = new ApiLeaseStore({
    api,
    link,
    log,
    onRevoked: (holderId, prefix) => station?.revoke(holderId, prefix),
  });
  const directory = new ClientDirectory(store.clients);
  const hosts = new HostDesk(store, log);
  return {
    async startRuntime(options) {
      for (const metric of store.dhcp.metrics) options.registry.registerMetric(metric);
      station = await ServerRuntime.start({ ...options, store });
      return station;
    },
    support: {
      start: () => store.start(),
      configure(duty) {
        const { identity, ports, servers } = duty.settings;
        const lane = { index: servers.indexOf(duty.self), count: servers.length };
        store.configure({ identity, clientPort: ports.client, lane });
        directory.configure(duty.settings);
        duty.keyring.setDirectory("clients", directory);
        return hosts.configure(duty);
      },
      whyNotReady: () => store.whyNotReady(),
      stop() {
        hosts.stop();
        return store.stop();
      },
    },
  };
}
