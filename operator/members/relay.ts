import { RelayStation } from "../../link/runtime/relay-station.ts";
import type { MemberContext, Role } from "./member.ts";
import { runMember } from "./process.ts";
import { type RouterDuty, Routers } from "./routers.ts";

export async function main(): Promise<void> {
  await runMember("relay", relayRole);
}

function relayRole(context: MemberContext): Role {
  let station: RelayStation | undefined;
  let duty: RouterDuty | undefined;
  const routers = new Routers(context, () => (station && !station.whyNotReady() ? duty : undefined));
  return {
    async startStation(options) {
      station = await RelayStation.start(options);
      return station;
    },
    support: {
      start: () => routers.start(),
      configure({ ports, servicePrefixes }, self) {
        duty = { relayId: self.id, port: ports.server, servicePrefixes };
      },
      whyNotReady: () => undefined,
      stop: () => routers.stop(),
    },
  };
}
