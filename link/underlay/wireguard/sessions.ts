import type { Via } from "../../core/datagram.ts";
import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address, Endpoint, Prefix } from "../../wire/ip/address.ts";
import { ONLY_LINK } from "../../wire/nd/link-preference.ts";
import { MAX_UNDERLAYS } from "../../wire/underlay-spec.ts";
import { innerAddress } from "../../wire/wireguard-addressing.ts";
import type { AllowedState, Sessions, UnderlayHost, WireGuardRunner } from "../underlay.ts";
import type { WireGuardInterface } from "./interface.ts";
import { buildIntroduction, type Contact, parseIntroduction } from "./introduction.ts";

const LINK_IDS = Array.from({ length: MAX_UNDERLAYS }, (_, id) => id);

/** A role's WireGuard sessions are the peers of all its devices. */
export class WireGuardSessions implements Sessions {
  readonly #host: Pick<UnderlayHost, "drop">;
  readonly #interfaces: ReadonlyMap<number, WireGuardInterface>;

  /** `interfaces` is the underlay's own map, by link ID. */
  constructor(host: Pick<UnderlayHost, "drop">, interfaces: ReadonlyMap<number, WireGuardInterface>) {
    this.#host = host;
    this.#interfaces = interfaces;
  }

  get count(): number {
    return this.#interfaces.values().reduce((sum, { peers }) => sum + peers.size, 0);
  }

  get runner(): WireGuardRunner | undefined {
    return this.#interfaces.values().find(({ device }) => device.running)?.device.running?.runner;
  }

  introductionOf(client: NodeId, publicAddresses: readonly Address[]): Buffer {
    const peers = this.#interfaces.get(ONLY_LINK.linkId)?.peers;
    const contacts = LINK_IDS.flatMap((underlay): Contact[] => {
      const described = peers?.describe(innerAddress(client, underlay));
      const [heard, ...claimed] = described?.endpoints ?? [];
      if (!described || !heard) return [];
      const { port } = claimed[0] ?? heard;
      const translated = publicAddresses.map((address) => ({ address, port }));
      return [{ underlay, key: described.key, endpoints: [heard, ...translated, ...claimed] }];
    });
    return buildIntroduction(contacts);
  }

  takeIntroduction(client: NodeId, introduction: Buffer): void {
    const contacts = parseIntroduction(introduction);
    if (!contacts) return void this.#host.drop("malformed");
    for (const each of this.#interfaces.values()) {
      for (const contact of contacts) {
        if (!each.takeIntroduction(client, contact)) this.#host.drop("no_session");
      }
    }
  }

  allow(
    underlay: number,
    prefix: Prefix,
    peer: Endpoint | undefined,
    report: (ifindex: number, state: AllowedState) => void,
  ): void {
    const { peers, device } = this.#interfaces.get(underlay) ?? {};
    peers?.allowedIps.set(prefix, peer, (state) => device?.running && report(device.running.ifindex, state));
  }

  setPathState({ underlay, peer }: Via, up: boolean): void {
    this.#interfaces.get(underlay)?.peers.setPathState(peer.address, up);
  }
}
