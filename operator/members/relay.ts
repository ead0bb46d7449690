import { RelayStation } from "../../link/runtime/relay-station.ts";
import { runMember } from "./process.ts";

export async function main(): Promise<void> {
  await runMember("relay", () => ({ startStation: (options) => RelayStation.start(options) }));
}
