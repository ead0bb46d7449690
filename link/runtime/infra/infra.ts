/** What the stations of Servers and Relays share: they borrow the dispatcher that the node's agent loads. */

import type { Logger } from "../../../process/log.ts";
import type { SpeakerOptions } from "../../bgp/speaker.ts";
import { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import { ALL_PAIRINGS } from "../../datapath/maps/layout.ts";
import type { RoleOptions } from "../../protocol/context.ts";
import type { InfraNode } from "../../protocol/model.ts";
import type { Role } from "../../protocol/role.ts";
import type { RoleTraits } from "../mirror/mirror.ts";
import { RoleRuntime, type RuntimeOptions } from "../role-runtime.ts";

export interface InfraOptions extends RuntimeOptions {
  readonly id: number;
  /** A private folder for the BGP daemon's socket. */
  readonly runDir: string;
  readonly bgp: Pick<SpeakerOptions, "loopbackPort" | "keys">;
}

export abstract class InfraRuntime<R extends Role> extends RoleRuntime<R> {
  readonly #id: number;

  protected constructor(
    options: InfraOptions,
    role: "server" | "relay",
    createRole: (options: RoleOptions) => R,
  ) {
    const maps = openMaps(options.log);
    super(options, role, maps, createRole);
    this.#id = options.id;
    if (!maps) this.log.info("forwarding in user space until this node's agent has loaded the dispatcher");
  }

  override async stop(): Promise<void> {
    await super.stop();
    this.#useMaps(undefined);
  }

  protected get self(): InfraNode {
    const { servers, relays } = this.config.settings;
    const { underlays, plainBgp } =
      [...servers, ...relays].find(({ id, port }) => id === this.#id && port === this.port) ?? {};
    return { id: this.#id, addresses: this.config.addresses, port: this.port, underlays, plainBgp };
  }

  protected maintain(): Pick<RoleTraits, "pairings" | "device"> {
    if (!this.mirror.maps?.areCurrent()) this.#useMaps(openMaps(this.log));
    // Passing a packet on only rewrites its outer header, which any kernel can do within a family.
    return { pairings: ALL_PAIRINGS, device: 0 };
  }

  #useMaps(maps: KernelMaps | undefined): void {
    this.mirror.maps?.close();
    this.mirror.replace(maps);
    if (maps) this.log.info("forwarding in the kernel");
  }
}

function openMaps(log: Logger): KernelMaps | undefined {
  try {
    return KernelMaps.arePinned() ? new KernelMaps() : undefined;
  } catch (err) {
    log.warn({ err }, "cannot open the dispatcher's maps");
    return undefined;
  }
}
