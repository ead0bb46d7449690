import { ServerStation } from "../../link/runtime/server-station.ts";
import { ApiLeaseStore } from "../leases/store.ts";
import type { MemberContext, Role } from "./member.ts";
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
  return {
    async startStation(options) {
      for (const metric of store.dhcp.metrics) options.registry.registerMetric(metric);
      station = await ServerStation.start({ ...options, store });
      return station;
    },
    support: {
      start: () => store.start(),
      configure({ ports, servers }, self) {
        const lane = { index: servers.indexOf(self), count: servers.length };
        store.configure({ clientPort: ports.client, lane });
      },
      whyNotReady: () => store.whyNotReady(),
      stop: () => store.stop(),
    },
  };
}
