import type { OuterHeader, Via } from "../core/datagram.ts";
import { Steps } from "../core/steps.ts";
import type { Millis } from "../core/timers.ts";
import type { EncapsulationEnvironment, LinkContext } from "../encap/context.ts";
import type { Encapsulation } from "../encap/encapsulation.ts";
import { Keyring } from "../trust/keyring.ts";
import { type NodeId, nodeId, type RoleName } from "../wire/aero/identity.ts";
import { AERO_DIALECT, type Dialect } from "../wire/dialect.ts";
import type { EncapsulationConfig, Form } from "../wire/encap/config.ts";
import type { Address, Endpoint, Family } from "../wire/ip/address.ts";
import type { IpPacket } from "../wire/ip/ip.ts";
import { outerBytes } from "../wire/ip/udp.ts";
import type { LinkLayerAddress } from "../wire/nd/nd-options.ts";
import { omniDialect } from "../wire/omni/dialect.ts";
import { scopeOf } from "../wire/wireguard-addressing.ts";
import { Authenticator } from "./auth/authenticator.ts";
import type { Effect } from "./effects.ts";
import type { ForwardingTable } from "./forwarding/forwarding-table.ts";
import type { LinkSettings, PeerLink, Statics, UnderlayInterface } from "./model.ts";
import { MAX_PATHS } from "./neighbor/neighbor.ts";
import { isUsable } from "./paths/contacts.ts";

/** All that a role may ask of the world. */
export interface Environment extends EncapsulationEnvironment {
  /** The MTU of the interface by which this underlay leads to the peer, or 0 if it does not. */
  underlayMtu(underlay: number, peer: Address): number;
  /** Why this node's kernel cannot both send and receive that family in that form on the path, if it cannot. */
  whyNotForm?(form: Form, via: Via, family: Family): string | undefined;
  /** What a Server tells the correspondents of one of its Clients: at most 256 bytes, opaque to the roles. */
  introduction?(client: NodeId): Buffer | undefined;
  /** Whether the policies of the pod behind this veth let a multicast packet pass. */
  admits?(ifindex: number, direction: "ingress" | "egress", packet: IpPacket): boolean;
}

/** The other role of this machine's gateway to the outside. */
export interface Gateway extends Endpoint {
  readonly nodeId: NodeId;
  /** Where it is inside WireGuard, if `address` is outside and both are in use. */
  readonly innerAddress?: Address;
}

export interface RoleConfig {
  readonly settings: LinkSettings;
  readonly underlays: readonly UnderlayInterface[];
  /** Read once, when the role is made. Without one, messages name their sender and are not signed. */
  readonly keyring?: Keyring;
  /** The outer packet size that every path is taken to carry, if something beneath us takes part of the 1280. */
  readonly minPathMtu?: number;
  /**
   * Set if traffic for addresses off the link goes by the Relays (draft-templin-aerolink-55 §3.9). It
   * leaves and enters through the Client on a Relay's node: there, each of the two has the other as `gateway`.
   */
  readonly outside?: { readonly gateway?: Gateway };
  /** Set if `underlays` has addresses both inside and outside WireGuard. It says by which to send, where both work. */
  readonly prefersEncrypted?: boolean;
  /** The underlay crosses NATs by itself, so a node's public addresses are of no use to the role. */
  readonly hidesNats?: boolean;
  /** For a Relay only. */
  readonly peers?: readonly PeerLink[];
  /** For a Client only. */
  readonly statics?: Statics;
  /** For a Client only: the tunnel format of its direct data, where a neighbor takes that. Unset: the link's own encapsulation. */
  readonly encapsulation?: EncapsulationConfig;
  /** For a Client only: the forms that `encapsulation.type: auto` may pick among on this link. */
  readonly forms?: readonly Form[];
}

export interface RoleOptions {
  /** The role's own UDP port. */
  readonly port: number;
  readonly config: RoleConfig;
  readonly environment: Environment;
  /** It may already hold what the kernel kept from before a restart. */
  readonly table: ForwardingTable;
}

const omniDialects = new WeakMap<object, Dialect>();

function dialectOf({ omni }: LinkSettings): Dialect {
  if (!omni) return AERO_DIALECT;
  const dialect = omniDialects.get(omni) ?? omniDialect(omni);
  omniDialects.set(omni, dialect);
  return dialect;
}

/** The parts of one role share a context: its configuration, its forwarding table, its keys and the current event. */
export abstract class Context extends Steps<Effect, Environment> implements LinkContext {
  /** The link's own: AERO or OMNI. */
  abstract readonly encapsulation: Encapsulation;
  abstract readonly linkLocalAddress: () => Address;
  readonly table: ForwardingTable;
  readonly authenticator: Authenticator;
  readonly keyring: Keyring;
  /** The role's own UDP port. */
  readonly port: number;
  config: RoleConfig;
  /** The packet that the event is about, which a drop then names. */
  currentPacket: IpPacket | undefined;

  constructor(options: RoleOptions, role: RoleName, name: string | number) {
    super(options.environment);
    const { keyring, settings } = options.config;
    this.keyring = keyring ?? new Keyring(nodeId(settings.identity, role, name));
    this.authenticator = new Authenticator(this.keyring, options.environment, () => this.dialect);
    this.table = options.table;
    this.port = options.port;
    this.config = options.config;
  }

  override step(now: Millis, handle: () => void): Effect[] {
    this.currentPacket = undefined;
    return super.step(now, handle);
  }

  override emit(effect: Effect): void {
    super.emit(
      effect.kind === "drop" && this.currentPacket ? { ...effect, packet: this.currentPacket } : effect,
    );
  }

  get settings(): LinkSettings {
    return this.config.settings;
  }

  get minPathMtu(): number {
    return this.config.minPathMtu ?? this.dialect.minPathMtu;
  }

  get dialect(): Dialect {
    return dialectOf(this.settings);
  }

  /** Our end of a path, if that underlay has an address of its scope. */
  localEndpoint({ underlay, peer }: Via): Endpoint | undefined {
    const addresses = this.config.underlays.find(({ id }) => id === underlay)?.addresses;
    const address = addresses?.find((own) => scopeOf(own) === scopeOf(peer.address));
    return address === undefined ? undefined : { address, port: this.port };
  }

  gateway(): { readonly id: NodeId; readonly endpoints: readonly Endpoint[] } | undefined {
    const { gateway } = this.config.outside ?? {};
    if (!gateway) return undefined;
    const { nodeId: id, innerAddress, ...peer } = gateway;
    return {
      id,
      endpoints: innerAddress === undefined ? [peer] : [peer, { ...peer, address: innerAddress }],
    };
  }

  /** Our live underlays, with the one that a message takes first. */
  ownLinks(via?: Via): LinkLayerAddress[] {
    return this.config.underlays
      .filter((underlay) => isUsable(underlay) || underlay.id === via?.underlay)
      .toSorted((a, b) => Number(b.id === via?.underlay) - Number(a.id === via?.underlay))
      .slice(0, MAX_PATHS)
      .map(({ id, preferences, addresses: [address = 0n] }) => ({
        linkId: id,
        preferences,
        endpoint: (via && this.localEndpoint({ ...via, underlay: id })) ?? { address, port: this.port },
      }));
  }

  /** Routers may fragment a packet that is small enough to need no probe. */
  transmit({ underlay, peer }: Via, payload: Buffer, { hopLimit, trafficClass }: OuterHeader): void {
    const dontFragment = payload.length + outerBytes(peer) > this.minPathMtu;
    this.emit({ kind: "send", underlay, peer, payload, hopLimit, trafficClass, dontFragment });
  }
}
