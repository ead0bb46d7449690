import { ServerStation } from "../../link/runtime/server-station.ts";
import { ClientDirectory } from "../leases/client-directory.ts";
import { ApiLeaseStore } from "../leases/store.ts";
import type { MemberContext } from "./context.ts";
import { HostDesk } from "./hosts.ts";
import type { Role } from "./member.ts";
import { runMember } from "./process.ts";

export async function main(): Promise<void> {
  await runMember("server", serverRole);
}

function serverRole({ api, link, log }: MemberContext): Role {
  let station: ServerStation | undefined;
  const store = new ApiLeaseStore({
    api,
    link,
    log,
    onRevoked: (holderId, prefix) => station?.revoke(holderId, prefix),
  });
  const directory = new ClientDirectory(store.clients);
  const hosts = new HostDesk(store, log);
  return {
    async startStation(options) {
      for (const metric of store.dhcp.metrics) options.registry.registerMetric(metric);
      station = await ServerStation.start({ ...options, store });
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
