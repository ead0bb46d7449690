/** Servers and Relays load no eBPF programs. They forward through the maps that their node's agent has pinned. */
import type { Logger } from "../../../process/log.ts";
import type { SpeakerOptions } from "../../bgp/speaker.ts";
import { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import { ALL_PAIRINGS } from "../../datapath/maps/layout.ts";
import type { InfraNode } from "../../protocol/model.ts";
import type { Role } from "../../protocol/role.ts";
import type { Inspection } from "../inspection/inspection.ts";
import type { RuntimeConfig } from "../role-config.ts";
import { type RoleDefinition, RoleRuntime, type RuntimeOptions } from "../role-runtime.ts";

export interface InfraOptions extends RuntimeOptions {
  readonly inspection?: Inspection;
  readonly id: number;
  /** A private folder for the BGP daemon's socket. */
  readonly runDir: string;
  readonly bgp: Pick<SpeakerOptions, "loopbackPort" | "keys" | "registry">;
}

/** Makes the runtime of a Server or Relay. It opens the agent's maps whenever there are new ones. */
export function createInfraRuntime<R extends Role>(
  options: InfraOptions,
  definition: Omit<RoleDefinition<R>, "maps" | "maintain">,
): RoleRuntime<R> {
  const { log } = options;
  const useMaps = (maps: KernelMaps | undefined): void => {
    runtime.mirror.maps?.close();
    runtime.mirror.replace(maps);
    if (maps) log.info("forwarding in the kernel");
  };
  const maps = openMaps(log);
  const runtime: RoleRuntime<R> = new RoleRuntime(options, {
    ...definition,
    maps,
    maintain() {
      if (!runtime.mirror.maps?.areCurrent()) useMaps(openMaps(log));
      // Passing a packet on only rewrites its outer header, which any kernel can do within a family.
      return { pairings: ALL_PAIRINGS, device: 0 };
    },
  });
  runtime.onStop(() => useMaps(undefined));
  if (!maps) log.info("forwarding in user space until this node's agent has loaded the dispatcher");
  return runtime;
}

/** This Server or Relay, as its BGP speaker needs it. */
export function describeSelf(
  { id, port }: Pick<InfraOptions, "id" | "port">,
  { settings, addresses }: RuntimeConfig,
): InfraNode {
  const listed = [...settings.servers, ...settings.relays].find((it) => it.id === id && it.port === port);
  return { id, addresses, port, underlays: listed?.underlays, plainBgp: listed?.plainBgp };
}

function openMaps(log: Logger): KernelMaps | undefined {
  try {
    return KernelMaps.arePinned() ? new KernelMaps() : undefined;
  } catch (err) {
    log.warn({ err }, "cannot open the dispatcher's maps");
    return undefined;
  }
}
