/**
 * The dispatcher is the node's one set of eBPF programs (bpf/dispatcher.c). This file loads them, and attaches
 * them to devices as tc filters. A filter holds its program and the maps are pinned, so forwarding goes on when
 * this process ends, and the next process replaces each program atomically. A filter is known as ours by its
 * priority and handle, and never by its program's name.
 */
import { mkdirSync, rmSync } from "node:fs";
import { monotonicMillis, toSeconds } from "./clock.ts";
import { ConntrackSettings, loadConntrack } from "./maps/conntrack-settings.ts";
import { KernelMaps, rolePortOfNeighbor } from "./maps/kernel-maps.ts";
import { NO_ROLE, PAIRINGS, REPORT, ROLE_KINDS, SILENCE } from "./maps/layout.ts";
import { loadObject, PIN_FOLDER, PIN_ROOT, READY_MARK } from "./maps/pins.ts";
import { readRing } from "./maps/ring.ts";
import { native } from "./native.ts";
import { type Link, Netlink } from "./netlink/index.ts";

/** The programs of each kind of device, by direction. */
const HOOKS = {
  pod: { ingress: "from_pod", egress: "to_pod" },
  tap: { ingress: "to_host", egress: "from_host" },
  segmentation: { ingress: "from_segmentation_device" },
  gro: { ingress: "from_gro_device" },
  vxlan: { ingress: "from_vxlan_device" },
  splitter: { ingress: "from_wire" },
  tunnel: { egress: "into_tunnel" },
  underlay: { ingress: "from_wire" },
  bareUnderlay: { ingress: "from_bare_wire" },
  encryptedUnderlay: { ingress: "from_encrypted_wire" },
} as const;

export type DeviceKind = keyof typeof HOOKS;

export function underlayKind({ bare }: Link, encrypted = false): DeviceKind {
  if (!bare) return "underlay";
  return encrypted ? "encryptedUnderlay" : "bareUnderlay";
}

/** A Server or Relay that has been silent this long has left the node. Until then, the kernel forwards for it. */
const ABANDONED_SECONDS = 600;

/** What the programs tell a Client. */
export interface Reports {
  /** Gets the start of a packet that went through the Server, having no direct path. */
  unresolved(quote: Buffer): void;
  /** Data has gone to the neighbor of this number, by the path in this slot, and none has come back. */
  silent?(neighbor: number, slot: number): void;
}

/** A Dispatcher is the agent's handle on the loaded programs. Servers and Relays have none, and only write the maps. */
export class Dispatcher {
  readonly maps: KernelMaps;
  /** The inner and outer families that this kernel can carry: a mask of `PAIRINGS`. */
  readonly pairings: number;
  /** Whether a packet that GRO has merged in a UDP tunnel is still marked as that tunnel's once it is unwrapped. */
  readonly keepsTunnelMarks: boolean;
  readonly conntrack: ConntrackSettings;
  /** Set if the programs cannot ask conntrack, so that every packet of a pod crosses the stack. It says why. */
  readonly withoutConntrack: string | undefined;
  readonly #programs: Readonly<Record<string, number>>;
  readonly #reportHandlers = new Map<number, Reports>();
  /** Each stops the reading of a ring. */
  #readers: (() => void)[] | undefined;

  static install(): Dispatcher {
    try {
      mkdirSync(PIN_FOLDER, { recursive: true });
      const dispatcher = new Dispatcher();
      mkdirSync(READY_MARK, { recursive: true });
      return dispatcher;
    } catch (cause) {
      const needs =
        "it needs Linux 5.15 or later with BTF (CONFIG_DEBUG_INFO_BTF), a BPF file system on /sys/fs/bpf, and CAP_SYS_ADMIN";
      throw new Error(`cannot load the eBPF dispatcher (${needs}): ${(cause as Error).message}`, { cause });
    }
  }

  private constructor() {
    // Distributions add the conntrack functions to older kernels and leave them out of newer ones, so it tries.
    try {
      loadConntrack();
      this.#programs = loadObject("dispatcher.bpf.o");
    } catch (error) {
      const { code = (error as Error).message } = error as NodeJS.ErrnoException;
      const needs = "Linux 6.1 or later, with BTF for the module nf_conntrack";
      this.#programs = loadObject("dispatcher-without-conntrack.bpf.o");
      this.withoutConntrack = `all of the pods' packets cross the node's stack, since eBPF cannot use conntrack (${code}): that needs ${needs}`;
    }
    // Loading the programs has pinned the maps.
    this.maps = new KernelMaps();
    this.conntrack = new ConntrackSettings();
    if (!this.maps.counters.get({ value: NO_ROLE })) this.maps.counters.set({ value: NO_ROLE }, {});
    const frame = Buffer.alloc(128);
    frame.writeUInt16BE(0x86dd, 12);
    const passes = (name: string): boolean =>
      native.bpfRun(this.#program(name), frame, Buffer.alloc(frame.length)) === 1;
    const acrossFamilies = passes("self_test");
    this.keepsTunnelMarks = !passes("self_test_udp");
    this.pairings =
      PAIRINGS["4in4"] | PAIRINGS["6in6"] | (acrossFamilies ? PAIRINGS["4in6"] | PAIRINGS["6in4"] : 0);
  }

  /** No flow is carried until this has been called. */
  syncConntrack(): void {
    if (!this.withoutConntrack) this.conntrack.sync();
  }

  /** Puts our programs on a device, unless they are there. */
  hook(kind: DeviceKind, ifindex: number): void {
    const hooks = Object.entries(HOOKS[kind]).map(([direction, name]) => ({
      egress: direction === "egress",
      program: this.#program(name),
    }));
    if (hooks.every(({ egress, program }) => native.tcProgramId(ifindex, egress) === native.bpfId(program)))
      return;
    if (hooks.some(({ egress }) => egress)) {
      // An `ingress` qdisc in the place of `clsact` would run the egress program on what arrives.
      using netlink = Netlink.open();
      netlink.deleteQdisc(ifindex, "ingress");
    }
    for (const { egress, program } of hooks) native.tcAttach(ifindex, egress, program);
  }

  listen(port: number, reports: Reports): void {
    this.#reportHandlers.set(port, reports);
    this.#readers ??= [
      readRing("reports", (record) => {
        const { rolePort, size, quote } = REPORT.decode(record);
        this.#reportHandlers.get(rolePort)?.unresolved(quote.subarray(0, size));
      }),
      readRing("silences", (record) => {
        const { neighbor, slot } = SILENCE.decode(record);
        this.#reportHandlers.get(rolePortOfNeighbor(neighbor))?.silent?.(neighbor, slot);
      }),
    ];
  }

  unlisten(port: number): void {
    this.#reportHandlers.delete(port);
    if (this.#reportHandlers.size > 0) return;
    for (const stop of this.#readers ?? []) stop();
    this.#readers = undefined;
  }

  /** Clears the maps of Servers and Relays that have left, and of Clients whose device is gone. */
  removeAbandonedRoles(deviceExists: (ifindex: number) => boolean): void {
    const now = toSeconds(monotonicMillis());
    for (const [{ value: port }, { kind, device, aliveAt }] of this.maps.roles.entries()) {
      const gone =
        kind === ROLE_KINDS.client
          ? !this.#reportHandlers.has(port) && !deviceExists(device)
          : now - aliveAt > ABANDONED_SECONDS;
      if (gone) this.maps.removeRole(port);
    }
  }

  #program(name: string): number {
    const fd = this.#programs[name];
    if (fd === undefined) throw new Error(`the dispatcher has no program ${name}`);
    return fd;
  }
}

/** Takes the programs of any version off the node's devices, and unpins their maps. Others' filters stay. */
export function removeDispatcher(netlink: Netlink): void {
  for (const { index } of netlink.listLinks()) {
    const hooked = [false, true].filter((egress) => native.tcProgramId(index, egress) !== 0);
    for (const egress of hooked) native.tcDetach(index, egress);
    if (hooked.length > 0) netlink.deleteIdleClsact(index);
  }
  rmSync(PIN_ROOT, { recursive: true, force: true });
}
