import type { NodeId } from "../../wire/aero/identity.ts";
import type { Address, Endpoint } from "../../wire/ip/address.ts";
import { ONLY_LINK } from "../../wire/nd/link-preference.ts";
import { innerAddress } from "../../wire/wireguard-addressing.ts";
import type { Addressing, ConfiguredNode } from "../underlay.ts";

/** This maps the nodes that the settings name to their addresses inside WireGuard, and back. */
export class InnerAddresses implements Addressing {
  #nodes = new Map<Address, ConfiguredNode>();

  addressOf(id: NodeId): Address {
    return innerAddress(id, ONLY_LINK.linkId);
  }

  setNodes(nodes: readonly ConfiguredNode[]): void {
    this.#nodes = new Map(nodes.map((node) => [this.addressOf(node.id), node]));
  }

  nodeAt(address: Address): ConfiguredNode | undefined {
    return this.#nodes.get(address);
  }

  endpointOf(address: Address): Endpoint | undefined {
    return this.nodeAt(address)?.endpoints[0];
  }
}
