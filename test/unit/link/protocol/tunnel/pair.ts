/** Two ends of a configured tunnel, in virtual time, with a path between them that can be narrow or lose packets. */
import { ConfiguredTunnel } from "../../../../../link/protocol/tunnel/tunnel.ts";
import { parseAddress, parsePrefix } from "../../../../../link/wire/ip/address.ts";
import { buildIp, parseIp } from "../../../../../link/wire/ip/ip.ts";
import { frameOf, reassembler } from "../simulation/frames.ts";
import { Underlay } from "../simulation/underlay.ts";

const EVERYTHING = [parsePrefix("10.0.0.0/8"), parsePrefix("fd00::/8")];
export const INNER = {
  4: ["10.0.0.1", "10.0.0.2"].map(parseAddress),
  6: ["fd00::1", "fd00::2"].map(parseAddress),
};

export function innerPacket(family, size, { atomic = true, protocol = 253, hopLimit = 64, payload } = {}) {
  const [source, destination] = INNER[family];
  const body = payload ?? Buffer.alloc(size - (family === 4 ? 20 : 40), `${size};`);
  const packet = buildIp({ family, source, destination, protocol, hopLimit, trafficClass: 0 }, body);
  if (family === 4 && atomic) packet.writeUInt16BE(0x4000, 6);
  return packet;
}

export class Pair {
  net = new Underlay(1);
  pathMtu = 1500;
  /** Given each outer packet. */
  loses = () => false;

  constructor(encapsulation, { outer = 4, openDtls, far = {}, ...near } = {}) {
    this.addresses = (outer === 4 ? ["192.0.2.1", "192.0.2.2"] : ["2001:db8::1", "2001:db8::2"]).map(
      parseAddress,
    );
    this.environment = {
      randomBytes: (count) => this.net.randomBytes(count),
      wallClock: () => this.net.now,
      openDtls,
    };
    this.identities = [near, far].map((more, side) => ({
      ...{ encapsulation, mtu: 9180, firstHopMtu: 1500, local: this.addresses[side] },
      far: { kind: "endpoint", address: this.addresses[1 - side] },
      ...more,
    }));
    this.ends = [];
    for (const side of [0, 1]) this.restart(side);
  }

  restart(side) {
    const tunnel = new ConfiguredTunnel(this.identities[side], this.environment);
    tunnel.ranges = { sources: EVERYTHING, destinations: EVERYTHING };
    this.ends[side] = { tunnel, sent: [], delivered: [], drops: {}, reassemble: reassembler() };
    this.run(side, (now) => tunnel.start(now));
  }

  run(side, event) {
    const end = this.ends[side];
    for (const { kind, payload, packet = payload, reason } of event(this.net.now, end.tunnel)) {
      if (kind === "drop") end.drops[reason] = (end.drops[reason] ?? 0) + 1;
      if (kind === "deliver") end.delivered.push(packet);
      if (kind === "deliver") this.onDeliver?.(side, parseIp(packet));
      if (kind !== "send") continue;
      end.sent.push(packet);
      if (packet.length <= this.pathMtu && !this.loses(packet))
        this.net.after(1, () => this.arrive(1 - side, packet));
    }
    end.alarm?.cancel();
    const at = end.tunnel.nextWake();
    if (at !== undefined)
      end.alarm = this.net.at(at, () => this.ends[side] === end && this.run(side, (now, it) => it.wake(now)));
  }

  arrive(side, packet) {
    const whole = this.ends[side].reassemble(packet);
    if (whole) this.run(side, (now, tunnel) => tunnel.receive(now, frameOf(whole)));
  }

  /** What arrives of it. */
  send(packet, side = 0) {
    this.ends[1 - side].delivered = [];
    this.run(side, (now, tunnel) => tunnel.send(now, Buffer.from(packet)));
    this.net.run(3);
    return this.ends[1 - side].delivered;
  }
}
