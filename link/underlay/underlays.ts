import type { EncryptionMode } from "../wire/wireguard-addressing.ts";
import { DualUnderlay } from "./dual-underlay.ts";
import { IpUnderlay } from "./ip/ip-underlay.ts";
import type { Underlay, UnderlayHost } from "./underlay.ts";
import { WireGuardUnderlay } from "./wireguard/wireguard-underlay.ts";

/** This gives a role the underlay for its mode of encryption. WireGuard's devices and sessions last while any mode uses them. */
export class Underlays {
  #plain: Underlay | undefined;
  #encrypted: Underlay | undefined;
  #stopping: Promise<unknown> | undefined;

  /** The underlay that an earlier call gave must no longer be used. */
  select(mode: EncryptionMode, host: UnderlayHost): Underlay {
    if (mode === "none") {
      this.#stopEncrypted({ keepDevices: false });
      this.#plain ??= new IpUnderlay(host);
      return this.#plain;
    }
    this.#encrypted ??= new WireGuardUnderlay(host);
    if (mode === "wireguard") {
      this.#plain = undefined;
      return this.#encrypted;
    }
    this.#plain ??= new IpUnderlay(host);
    const preferred = mode === "preferred" ? "encrypted" : "plain";
    return new DualUnderlay(host, { plain: this.#plain, encrypted: this.#encrypted, preferred });
  }

  /** Also waits for those that were left earlier, which need netlink until they have stopped. */
  async stop(options: { readonly keepDevices: boolean }): Promise<void> {
    this.#stopEncrypted(options);
    await this.#stopping;
  }

  #stopEncrypted(options: { readonly keepDevices: boolean }): void {
    this.#stopping = Promise.all([this.#stopping, this.#encrypted?.stop?.(options)]);
    this.#encrypted = undefined;
  }
}
