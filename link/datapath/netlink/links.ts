/** Network interfaces: `struct ifinfomsg` and the attributes of linux/if_link.h. */
import { ADDRESS_FAMILY, Attributes, attribute, type Parts } from "./message.ts";

export interface Link {
  readonly index: number;
  readonly name: string;
  readonly mtu: number;
  /** Administratively. */
  readonly up: boolean;
  /** It is up, and has a carrier. */
  readonly running: boolean;
  readonly ethernet: boolean;
  /** It carries IP packets with no header before them, as TUN and WireGuard devices do. */
  readonly bare: boolean;
  readonly mac?: Buffer;
  /** The driver of a virtual interface: "veth", "tun", "bridge". */
  readonly kind?: string;
  /** The kind of its root qdisc: "noqueue", "tbf". */
  readonly qdisc?: string;
  readonly alias?: string;
  readonly noArp: boolean;
  /** The index of the bridge, bond or VRF that it belongs to. */
  readonly master?: number;
  /** The index of the device beneath a VLAN or a macvlan, if that is in our network namespace. */
  readonly lower?: number;
  /** Of a bond: a number of linux/if_bonding.h. */
  readonly bondMode?: number;
  /** Of a veth whose other end is in another network namespace, which ours knows by `netnsId`. */
  readonly peer?: { readonly netnsId: number; readonly index: number };
}

export interface LinkChange {
  readonly name?: string;
  /** 0 takes it away from its master. */
  readonly master?: number;
  readonly up?: boolean;
  readonly mtu?: number;
  readonly mac?: Buffer;
  readonly noArp?: boolean;
  readonly txQueueLength?: number;
  /** Free text of up to `MAX_ALIAS_BYTES`, which `ip link` shows. */
  readonly alias?: string;
  /** Whether the kernel gives it an IPv6 link-local address when it next comes up. */
  readonly autoLinkLocal?: boolean;
}

export interface VethPair {
  readonly name: string;
  readonly mac?: Buffer;
  /** Of both ends. */
  readonly mtu?: number;
  /** Of both ends, each way. */
  readonly queues?: number;
  readonly peer: { readonly name: string; readonly mac?: Buffer; readonly netnsFd?: number };
}

export const MAX_ALIAS_BYTES = 254;

const IFLA_ADDRESS = 1;
const IFLA_IFNAME = 3;
const IFLA_MTU = 4;
const IFLA_LINK = 5;
const IFLA_QDISC = 6;
const IFLA_MASTER = 10;
const IFLA_TXQLEN = 13;
const IFLA_LINKINFO = 18;
const IFLA_IFALIAS = 20;
const IFLA_AF_SPEC = 26;
const IFLA_NET_NS_FD = 28;
const IFLA_EXT_MASK = 29;
const IFLA_NUM_TX_QUEUES = 31;
const IFLA_NUM_RX_QUEUES = 32;
const IFLA_LINK_NETNSID = 37;
const IFLA_TARGET_NETNSID = 46;
const IFLA_INFO_KIND = 1;
const IFLA_INFO_DATA = 2;
const IFLA_INET6_ADDR_GEN_MODE = 8;
const VETH_INFO_PEER = 1;
const IFLA_BOND_MODE = 1;
const IFLA_VXLAN_LEARNING = 7;
const IFLA_VXLAN_PORT = 15;
const IFLA_VXLAN_COLLECT_METADATA = 25;
const IFLA_VXLAN_VNIFILTER = 30;

const IFF_UP = 0x1;
const IFF_NOARP = 0x80;
const IFF_LOWER_UP = 0x1_0000;
const IFF_DORMANT = 0x2_0000;
const ARPHRD_ETHER = 1;
const ARPHRD_NONE = 0xfffe;
const IN6_ADDR_GEN_MODE_EUI64 = 0;
const IN6_ADDR_GEN_MODE_NONE = 1;
const RTEXT_FILTER_SKIP_STATS = 0x8;
const HEADER_BYTES = 16;

/** With `netnsId`, an interface of that network namespace. */
export function select(nameOrIndex: string | number, netnsId?: number): Parts {
  const netns = attribute.u32(IFLA_TARGET_NETNSID, netnsId);
  if (typeof nameOrIndex === "number") return [header(nameOrIndex), netns];
  return [header(0), attribute.text(IFLA_IFNAME, nameOrIndex), netns];
}

export function selectAll(): Parts {
  return [header(0), attribute.u32(IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS)];
}

export function encodeChange(index: number, change: LinkChange): Parts {
  const flags = (change.up ? IFF_UP : 0) | (change.noArp ? IFF_NOARP : 0);
  const mask = (change.up === undefined ? 0 : IFF_UP) | (change.noArp === undefined ? 0 : IFF_NOARP);
  return [
    header(index, flags, mask),
    attribute.text(IFLA_IFNAME, change.name),
    attribute.u32(IFLA_MASTER, change.master),
    attribute.u32(IFLA_MTU, change.mtu),
    attribute.bytes(IFLA_ADDRESS, change.mac),
    attribute.u32(IFLA_TXQLEN, change.txQueueLength),
    attribute.text(IFLA_IFALIAS, change.alias),
    change.autoLinkLocal === undefined ? undefined : addressGeneration(change.autoLinkLocal),
  ];
}

export function encodeVeth({ name, mac, mtu, queues, peer }: VethPair): Parts {
  const end = (endName: string, endMac: Buffer | undefined): Parts => [
    header(0),
    attribute.text(IFLA_IFNAME, endName),
    attribute.bytes(IFLA_ADDRESS, endMac),
    attribute.u32(IFLA_MTU, mtu),
    attribute.u32(IFLA_NUM_TX_QUEUES, queues),
    attribute.u32(IFLA_NUM_RX_QUEUES, queues),
  ];
  const peerInfo = attribute.nested(
    VETH_INFO_PEER,
    ...end(peer.name, peer.mac),
    attribute.u32(IFLA_NET_NS_FD, peer.netnsFd),
  );
  const linkInfo = attribute.nested(
    IFLA_LINKINFO,
    attribute.text(IFLA_INFO_KIND, "veth"),
    attribute.nested(IFLA_INFO_DATA, peerInfo),
  );
  return [...end(name, mac), linkInfo];
}

export function encodeNew(name: string, kind: string): Parts {
  const linkInfo = attribute.nested(IFLA_LINKINFO, attribute.text(IFLA_INFO_KIND, kind));
  return [header(0), attribute.text(IFLA_IFNAME, name), linkInfo];
}

/** It listens in both families. From Linux 5.18 it also filters by network identifier, and is given none. */
export function encodeIdleVxlan(name: string, udpPort: number): Parts {
  const settings = attribute.nested(
    IFLA_INFO_DATA,
    attribute.bytes(IFLA_VXLAN_PORT, Buffer.of(udpPort >> 8, udpPort & 0xff)),
    attribute.bytes(IFLA_VXLAN_LEARNING, Buffer.of(0)),
    attribute.bytes(IFLA_VXLAN_COLLECT_METADATA, Buffer.of(1)),
    attribute.bytes(IFLA_VXLAN_VNIFILTER, Buffer.of(1)),
  );
  const linkInfo = attribute.nested(IFLA_LINKINFO, attribute.text(IFLA_INFO_KIND, "vxlan"), settings);
  return [header(0), attribute.text(IFLA_IFNAME, name), linkInfo];
}

export function parseLink(payload: Buffer): Link {
  const attributes = new Attributes(payload, HEADER_BYTES);
  const mac = attributes.bytes(IFLA_ADDRESS);
  const [netnsId, peerIndex] = [attributes.u32(IFLA_LINK_NETNSID), attributes.u32(IFLA_LINK)];
  const info = attributes.within(IFLA_LINKINFO);
  const kind = info.text(IFLA_INFO_KIND);
  return {
    index: payload.readInt32LE(4),
    name: attributes.text(IFLA_IFNAME) ?? "",
    mtu: attributes.u32(IFLA_MTU) ?? 0,
    up: (payload.readUInt32LE(8) & IFF_UP) !== 0,
    // Not IFF_RUNNING, which the kernel may take a second to bring in line with the carrier.
    running: (payload.readUInt32LE(8) & (IFF_LOWER_UP | IFF_DORMANT)) === IFF_LOWER_UP,
    ethernet: payload.readUInt16LE(2) === ARPHRD_ETHER,
    bare: payload.readUInt16LE(2) === ARPHRD_NONE,
    mac: mac && Buffer.from(mac),
    kind,
    qdisc: attributes.text(IFLA_QDISC),
    alias: attributes.text(IFLA_IFALIAS),
    noArp: (payload.readUInt32LE(8) & IFF_NOARP) !== 0,
    master: attributes.u32(IFLA_MASTER),
    lower: netnsId === undefined && kind !== "veth" ? peerIndex || undefined : undefined,
    bondMode: kind === "bond" ? info.within(IFLA_INFO_DATA).bytes(IFLA_BOND_MODE)?.[0] : undefined,
    peer: netnsId === undefined || !peerIndex ? undefined : { netnsId, index: peerIndex },
  };
}

function header(index: number, flags = 0, mask = 0): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes.writeInt32LE(index, 4);
  bytes.writeUInt32LE(flags, 8);
  bytes.writeUInt32LE(mask, 12);
  return bytes;
}

function addressGeneration(automatic: boolean): Buffer | undefined {
  const mode = Buffer.of(automatic ? IN6_ADDR_GEN_MODE_EUI64 : IN6_ADDR_GEN_MODE_NONE);
  const inet6 = attribute.nested(ADDRESS_FAMILY[6], attribute.bytes(IFLA_INET6_ADDR_GEN_MODE, mode));
  return attribute.nested(IFLA_AF_SPEC, inet6);
}
