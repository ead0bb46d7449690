/** What the stations of Servers and Relays share: they borrow the dispatcher that the node's agent loads. */
import { leaveFirstLayout } from "../datapath/first-layout.ts";
import { KernelMaps } from "../datapath/kernel-maps.ts";
import { ALL_PAIRINGS } from "../datapath/layout.ts";
import type { RoleOptions } from "../roles/context.ts";
import type { Member } from "../roles/model.ts";
import type { Role } from "../roles/role.ts";
import type { SpeakerOptions } from "../routing/speaker.ts";
import type { StationTraits } from "./kernel-mirror.ts";
import type { Logger } from "./log.ts";
import { Station, type StationOptions } from "./station.ts";

export interface MemberOptions extends StationOptions {
  readonly id: number;
  /** A private folder for the BGP daemon's socket. */
  readonly runDir: string;
  readonly bgp: Pick<SpeakerOptions, "loopbackPort" | "keys">;
}

export abstract class MemberStation<R extends Role> extends Station<R> {
  readonly #id: number;

  protected constructor(
    options: MemberOptions,
    role: "server" | "relay",
    createRole: (options: RoleOptions) => R,
  ) {
    const maps = openMaps(options.log);
    super(options, role, maps, createRole);
    this.#id = options.id;
    leaveFirstLayout(this.port);
    if (!maps) this.log.info("forwarding in user space until this node's agent has loaded the dispatcher");
  }

  override async stop(): Promise<void> {
    await super.stop();
    this.#useMaps(undefined);
  }

  protected get self(): Member {
    const { servers, relays } = this.config.settings;
    const { underlays, plainBgp } =
      [...servers, ...relays].find(({ id, port }) => id === this.#id && port === this.port) ?? {};
    return { id: this.#id, addresses: this.config.addresses, port: this.port, underlays, plainBgp };
  }

  protected maintain(): Pick<StationTraits, "pairings" | "device"> {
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
