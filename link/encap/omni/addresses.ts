/** Chooses the OAL addresses of what a role sends: draft-templin-6man-omni-47 §6.1, §15 and §23. */

import { aeroAddress, isLinkLocal, PREFIX_SOLICITATION_ADDRESS } from "../../wire/aero/aero-address.ts";
import type { Addresses } from "../../wire/ip/address.ts";
import { type Address, parseAddress } from "../../wire/ip/address.ts";
import type { IpPacket } from "../../wire/ip/ip.ts";
import { isMulticast } from "../../wire/ip/multicast-address.ts";
import { ALL_NODES } from "../../wire/nd/router-discovery.ts";
import { ALL_ROUTERS, anycastAddress, subnetIdOf, temporaryUla, ulaOf } from "../../wire/omni/address.ts";
import { type OmniSettings, SUGGESTED_ANYCAST } from "../../wire/omni/settings.ts";
import type { LinkContext } from "../context.ts";

/** The link's OMNI settings. Nothing in this folder runs on a link that lacks them. */
export function omniOf({ settings }: LinkContext): OmniSettings {
  return settings.omni as OmniSettings;
}

export class OalAddresses {
  readonly #context: LinkContext;
  readonly #temporary: bigint;

  constructor(context: LinkContext) {
    this.#context = context;
    this.#temporary = context.environment.randomBytes(8).readBigUInt64BE();
  }

  /** For a control message between these addresses. */
  ofMessage({ source, destination }: Addresses): Addresses {
    const { ulaPrefix, anycast = parseAddress(SUGGESTED_ANYCAST) } = omniOf(this.#context);
    const hasPrefix = isLinkLocal(source) && source !== PREFIX_SOLICITATION_ADDRESS;
    const own = hasPrefix ? ulaOf(ulaPrefix, source) : temporaryUla(ulaPrefix, this.#temporary);
    if (destination === ALL_ROUTERS)
      return { source: own, destination: anycastAddress(anycast, undefined, subnetIdOf(ulaPrefix)) };
    return {
      source: own,
      destination: isLinkLocal(destination) ? ulaOf(ulaPrefix, destination) : destination,
    };
  }

  /** For data that no vector has addresses for: the MNP-ULAs of its own two ends. */
  ofPacket({ source, destination }: IpPacket): Addresses {
    const ula = (address: Address): Address => ulaOf(omniOf(this.#context).ulaPrefix, aeroAddress(address));
    return { source: ula(source), destination: isMulticast(destination) ? ALL_NODES : ula(destination) };
  }
}
