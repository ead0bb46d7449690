/** `aerolink cleanup`: the process of charts/aerolink-cleanup. It is ready once its node is clean. */
import { dirname } from "node:path";
import { Registry } from "prom-client";
import { WIREGUARD_FOLDER } from "../../link/wire/wireguard-addressing.ts";
import { createLogger } from "../../process/log.ts";
import { SYSTEM_BUS_SOCKET } from "../agent/firewalls/firewalld.ts";
import { pathsInPod } from "../agent/install/installer.ts";
import { claimNode, untilStopped } from "../agent/process/lifetime.ts";
import { DEFAULT_SOCKET } from "../protocol/methods.ts";
import { DEFAULT_STATE_DIR } from "../protocol/names.ts";
import { cleanNode } from "./clean-node.ts";

export async function main(): Promise<void> {
  const stopping = untilStopped();
  let isClean = false;
  const whyNotReady = (): string | undefined => (isClean ? undefined : "cleaning the node");
  using _claim = await claimNode({ registry: new Registry(), whyNotReady });
  await cleanNode({
    install: pathsInPod(),
    folders: [DEFAULT_STATE_DIR, dirname(DEFAULT_SOCKET), WIREGUARD_FOLDER],
    systemBus: SYSTEM_BUS_SOCKET,
  });
  isClean = true;
  createLogger("cleanup").info("the node is clean");
  await stopping;
}
