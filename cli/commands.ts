/** This file lists all of `aeroctl`'s commands but the lab's, and so loads them all. */
import type { Command } from "commander";
import { bundleCommand } from "./inspect/bundle.ts";
import { captureCommand } from "./inspect/capture/command.ts";
import { connectivityCommand } from "./inspect/connectivity/command.ts";
import { doctorCommand } from "./inspect/doctor/command.ts";
import { dropsCommand } from "./inspect/drops.ts";
import { leasesCommand } from "./inspect/leases.ts";
import { mapCommand } from "./inspect/map/command.ts";
import { neighborsCommand } from "./inspect/neighbors.ts";
import { pathCommand } from "./inspect/path/command.ts";
import { routesCommand } from "./inspect/routes.ts";
import { statusCommand } from "./inspect/status.ts";
import { dnsCommand } from "./join/dns.ts";
import { hostCommand } from "./join/host.ts";
import { joinCommand } from "./join/join.ts";
import { peerCommand } from "./join/peer.ts";
import { tunnelCommand } from "./join/tunnel.ts";
import { programWith } from "./program.ts";

export function buildProgram(name = "aeroctl", labCommands: readonly (() => Command)[] = []): Command {
  const groups = {
    "Finding faults:": [statusCommand, pathCommand, doctorCommand, connectivityCommand],
    "Looking closer:": [
      neighborsCommand,
      leasesCommand,
      routesCommand,
      dropsCommand,
      captureCommand,
      mapCommand,
      bundleCommand,
    ],
    "Joining:": [peerCommand, hostCommand, joinCommand, tunnelCommand, dnsCommand],
    "Trying it out:": labCommands,
  };
  return programWith(name, groups);
}
