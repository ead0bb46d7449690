import type { Via } from "../../core/datagram.ts";
import type { KernelMaps } from "../../datapath/maps/kernel-maps.ts";
import type { ALLOWED_IP_KEY } from "../../datapath/maps/layout.ts";
import type { ValueOf } from "../../datapath/maps/struct.ts";
import type { BareMirror, PrefixOnPath } from "../../protocol/client/bare/mirror.ts";
import type { AllowedState, Underlay } from "../../underlay/underlay.ts";
import { type Endpoint, type Prefix, sameEndpoint } from "../../wire/ip/address.ts";
import { parseIp } from "../../wire/ip/ip.ts";
import { isInnerAddress } from "../../wire/wireguard-addressing.ts";

export interface BareMirrorOptions {
  readonly port: number;
  readonly maps: KernelMaps;
  /** It may be another at each call. */
  underlay(): Pick<Underlay, "routes" | "sessions">;
  hasFastPath(): boolean;
  onError(error: unknown): void;
}

/** The bits that precede the address in a key of `allowed_ips`. */
const KEY_BITS = 32;

/** This passes a Client's allowed IPs to its WireGuard devices, and writes the two maps of bpf/wireguard.h. */
export class KernelBareMirror implements BareMirror {
  readonly #options: BareMirrorOptions;
  /** The devices whose entries the last `maintain` left in the map. */
  #devices: string | undefined;

  constructor(options: BareMirrorOptions) {
    this.#options = options;
  }

  contents(): { allowed: PrefixOnPath[]; confirmed: PrefixOnPath[] } {
    const { maps, port } = this.#options;
    const allowed =
      maps.allowedIps()?.entries(({ ifindex }) => this.#underlayAt(ifindex) !== undefined) ?? [];
    const confirmed = maps.bareSources()?.keys(({ rolePort }) => rolePort === port) ?? [];
    return {
      allowed: allowed.map(([{ ifindex, address, bits }, { peer, peerPort }]) => ({
        underlay: this.#underlayAt(ifindex) ?? 0,
        peer: { address: peer, port: peerPort },
        prefix: { address, length: bits - KEY_BITS },
      })),
      confirmed: confirmed.map(({ underlay, peer, peerPort, source, length }) => ({
        underlay,
        peer: { address: peer, port: peerPort },
        prefix: { address: source, length },
      })),
    };
  }

  carries({ underlay, peer }: Via): boolean {
    return (
      isInnerAddress(peer.address) && this.#options.hasFastPath() && this.#deviceOf(underlay) !== undefined
    );
  }

  allow(underlay: number, prefix: Prefix, peer: Endpoint | undefined): void {
    const report = (ifindex: number, state: AllowedState): void => this.#copy(ifindex, prefix, state);
    this.#options.underlay().sessions?.allow(underlay, prefix, peer, report);
  }

  isAllowed({ underlay, peer }: Via, prefix: Prefix): boolean {
    return sameEndpoint(this.#peerOf(this.#deviceOf(underlay) ?? 0, prefix), peer);
  }

  setConfirmed({ underlay, peer }: Via, { address: source, length }: Prefix, isConfirmed: boolean): void {
    const { port: rolePort } = this.#options;
    const key = { source, length, peer: peer.address, peerPort: peer.port, rolePort, underlay };
    this.#write((maps) => (isConfirmed ? maps.bareSources()?.set(key, {}) : maps.bareSources()?.delete(key)));
  }

  /** The path by which a bare packet came out of this device. Nothing if the device is not one of the Client's. */
  arrivalOf(ifindex: number, bytes: Buffer): Via | undefined {
    const underlay = this.#underlayAt(ifindex);
    if (underlay === undefined) return undefined;
    const packet = parseIp(bytes);
    const peer =
      packet.kind === "ip" ? this.#peerOf(ifindex, { address: packet.source, length: 128 }) : undefined;
    return { underlay, peer: peer ?? { address: 0n, port: 0 } };
  }

  /** Forgets the allowed IPs of devices that have gone. */
  maintain(): void {
    const { port, underlay } = this.#options;
    const devices = underlay().routes.interfaces.map(({ encrypted, ifindex }) => encrypted && ifindex);
    if (devices.join() === this.#devices) return;
    this.#write(({ allowedIps }) => {
      for (const [key, { rolePort }] of allowedIps()?.entries(({ ifindex }) => !devices.includes(ifindex)) ??
        [])
        if (rolePort === port) allowedIps()?.delete(key);
      this.#devices = devices.join();
    });
  }

  /** A prefix that is changing has an entry with no peer, so that a shorter prefix does not answer for it. */
  #copy(ifindex: number, prefix: Prefix, state: AllowedState): void {
    const key = allowedIpKey(ifindex, prefix);
    const peer = typeof state === "object" ? { peer: state.address, peerPort: state.port } : {};
    this.#write(({ allowedIps }) => {
      if (state === "none") allowedIps()?.delete(key);
      else allowedIps()?.set(key, { ...peer, rolePort: this.#options.port });
    });
  }

  #peerOf(ifindex: number, prefix: Prefix): Endpoint | undefined {
    const stored = this.#options.maps.allowedIps()?.get(allowedIpKey(ifindex, prefix));
    return stored && { address: stored.peer, port: stored.peerPort };
  }

  /** It is 0 while the underlay's device is being made again. */
  #deviceOf(underlay: number): number | undefined {
    const { interfaces } = this.#options.underlay().routes;
    return interfaces.find(({ id, encrypted }) => encrypted && id === underlay)?.ifindex;
  }

  #underlayAt(device: number): number | undefined {
    const { interfaces } = this.#options.underlay().routes;
    return interfaces.find(({ ifindex, encrypted }) => encrypted && ifindex === device)?.id;
  }

  #write(change: (maps: KernelMaps) => void): void {
    try {
      change(this.#options.maps);
    } catch (error) {
      this.#options.onError(error);
    }
  }
}

function allowedIpKey(ifindex: number, { address, length }: Prefix): ValueOf<typeof ALLOWED_IP_KEY> {
  return { bits: KEY_BITS + length, ifindex, address };
}
