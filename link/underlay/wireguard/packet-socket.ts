/**
 * A packet socket stands in for a role's UDP socket on a WireGuard device whose node has IPv6 switched off.
 *
 * The addresses inside WireGuard are IPv6, and such a node's stack neither sends nor receives them. So this builds
 * and parses the IPv6 and UDP headers itself, on AF_PACKET sockets. Other nodes see no difference. Datagrams between
 * two roles of this node cross the loopback device, as they otherwise do.
 */
import { writevSync } from "node:fs";
import { ETHERNET_HEADER_BYTES } from "../../datapath/devices/ethernet.ts";
import { NOTHING_TO_DO, segmentBytesOf, VIRTIO_HEADER_BYTES } from "../../datapath/devices/virtio-header.ts";
import { native, serveFd } from "../../datapath/native.ts";
import type { DropReason } from "../../wire/drop.ts";
import type { Endpoint } from "../../wire/ip/address.ts";
import { packetsOf } from "../../wire/ip/batch.ts";
import { buildIp, IP_HEADER_BYTES, PROTOCOL, parseIp } from "../../wire/ip/ip.ts";
import { buildUdp, UDP_HEADER_BYTES } from "../../wire/ip/udp.ts";
import type { Departure, UnderlayDatagram, UnderlayListener } from "../ip/underlay-socket.ts";

export interface PacketSocketOptions {
  /** The WireGuard device. */
  readonly ifindex: number;
  /** The role's address inside WireGuard, and its UDP port. */
  readonly self: Endpoint;
  readonly onDatagram: UnderlayListener["onDatagram"];
  readonly drop: (reason: DropReason) => void;
}

const LOOPBACK_IFINDEX = 1;
const ETHERTYPE_IPV6 = 0x86dd;
/** IEEE 802's Local Experimental EtherType 1. An IPv6 stack that is still on for loopback must not route these frames. */
const ETHERTYPE_ON_NODE = 0x88b5;
const LOOPBACK_HEADER = Buffer.alloc(ETHERNET_HEADER_BYTES);
LOOPBACK_HEADER.writeUInt16BE(ETHERTYPE_ON_NODE, ETHERNET_HEADER_BYTES - 2);
/** Frames read at a time, so that a flood cannot keep timers waiting. */
const MAX_READS = 512;
const MAX_FRAME_BYTES = VIRTIO_HEADER_BYTES + ETHERNET_HEADER_BYTES + IP_HEADER_BYTES[6] + 0xffff;

interface Channel {
  readonly fd: number;
  readonly linkHeader: Buffer;
  close(): void;
}

export class PacketSocket {
  readonly ifindex: number;
  readonly #options: PacketSocketOptions;
  readonly #frame = Buffer.allocUnsafe(MAX_FRAME_BYTES);
  readonly #device: Channel;
  readonly #loopback: Channel;

  /** Needs CAP_NET_RAW. */
  constructor(options: PacketSocketOptions) {
    this.#options = options;
    this.ifindex = options.ifindex;
    using onFailure = new DisposableStack();
    this.#device = this.#open(options.ifindex, ETHERTYPE_IPV6, Buffer.alloc(0));
    onFailure.defer(this.#device.close);
    this.#loopback = this.#open(LOOPBACK_IFINDEX, ETHERTYPE_ON_NODE, LOOPBACK_HEADER);
    onFailure.move();
  }

  /** A departure with no interface is for another role of this node. Returns false if the kernel did not take it. */
  send({ ifindex }: Departure, { peer, payload, segmentSize, ...fields }: UnderlayDatagram): boolean {
    const { fd, linkHeader } = ifindex === undefined ? this.#loopback : this.#device;
    const { self } = this.#options;
    const header = {
      family: 6,
      source: self.address,
      destination: peer.address,
      protocol: PROTOCOL.udp,
      hopLimit: Math.max(fields.hopLimit, 1),
      trafficClass: fields.trafficClass,
    } as const;
    try {
      for (const part of split(payload, segmentSize)) {
        const udp = buildUdp(header, { sourcePort: self.port, destinationPort: peer.port, payload: part });
        writevSync(fd, [NOTHING_TO_DO, linkHeader, buildIp(header, udp)]);
      }
      return true;
    } catch {
      return false;
    }
  }

  close(): void {
    this.#device.close();
    this.#loopback.close();
  }

  #open(ifindex: number, ethertype: number, linkHeader: Buffer): Channel {
    const fd = native.packetSocketOpen(ifindex, ethertype);
    return { fd, linkHeader, close: serveFd(fd, () => this.#read(fd, linkHeader.length)) };
  }

  #read(fd: number, linkHeaderBytes: number): void {
    for (let i = 0; i < MAX_READS; i++) {
      const size = native.packetSocketRead(fd, this.#frame);
      if (size < 0) return;
      const isOurs = this.#deliver(this.#frame.subarray(VIRTIO_HEADER_BYTES + linkHeaderBytes, size));
      // Every role of the node reads all the frames on loopback, and skips those for the others.
      if (!isOurs && fd === this.#device.fd) this.#options.drop("unsupported");
    }
  }

  /** The UDP checksum is not checked: WireGuard has authenticated the packet, and the eBPF program sends none. */
  #deliver(bytes: Buffer): boolean {
    const { self, ifindex, onDatagram } = this.#options;
    const packet = parseIp(bytes);
    if (packet.kind === "drop" || packet.protocol !== PROTOCOL.udp) return false;
    const { source, destination, hopLimit, trafficClass, payload: udp } = packet;
    if (destination !== self.address || udp.length < UDP_HEADER_BYTES || udp.readUInt16BE(2) !== self.port)
      return false;
    const peer = { address: source, port: udp.readUInt16BE(0) };
    // wireguard-go merges the datagrams of a flow into one GRO batch.
    for (const part of split(udp.subarray(UDP_HEADER_BYTES), segmentBytesOf(this.#frame)))
      onDatagram(
        { peer, payload: Buffer.from(part), hopLimit, trafficClass },
        { local: self.address, ifindex },
      );
    return true;
  }
}

function split(bytes: Buffer, size: number | undefined): Buffer[] {
  return size ? packetsOf({ bytes, size }) : [bytes];
}
