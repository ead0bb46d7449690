/** The `capture` tool captures one link's packets on every underlay of the node, also inside WireGuard. */
import { once } from "node:events";
import { linkPorts } from "../../api/names.ts";
import { encapsulationOf } from "../../kube/settings/encapsulation.ts";
import { monotonicMillis } from "../../link/datapath/clock.ts";
import { type Link, Netlink } from "../../link/datapath/netlink/index.ts";
import {
  type CapturedPacket,
  CaptureSocket,
  MAX_RANGES,
} from "../../link/datapath/sockets/capture-socket.ts";
import { listenersOf } from "../../link/encap/table.ts";
import { isOverlay } from "../../link/underlay/ip/interfaces.ts";
import { isControl } from "../../link/wire/aero/signature.ts";
import { parseListenerKey } from "../../link/wire/encap/config.ts";
import { parsePiece } from "../../link/wire/encap/form-probe.ts";
import { PLAIN_RANGES } from "../../link/wire/encap/plain.ts";
import {
  contains,
  type Endpoint,
  formatAddress,
  formatEndpoint,
  parsePrefix,
} from "../../link/wire/ip/address.ts";
import { type IpPacket, parseQuotedIp } from "../../link/wire/ip/ip.ts";
import { MAX_UNDERLAYS } from "../../link/wire/underlay-spec.ts";
import {
  deviceName,
  isDeviceName,
  isInnerAddress,
  wireGuardPort,
} from "../../link/wire/wireguard-addressing.ts";
import type { Handlers } from "../../process/sockets/inspection-socket.ts";
import type { Captured, CaptureQuestion, ToolQuestions } from "./questions.ts";
import { asItIs, Unwrapper } from "./unwrap.ts";

const LOSS_INTERVAL_MS = 1_000;

export const capture: Handlers<ToolQuestions>["capture"] = async (question, say, signal) => {
  const encapsulation = encapsulationOf(question.encapsulation);
  const listeners = (encapsulation ? listenersOf(encapsulation) : []).map(parseListenerKey);
  const numbers = (isUdp: boolean): number[] =>
    listeners.filter((it) => it.isUdp === isUdp).map((it) => it.number);
  const { server, client, relay, multicast, vxlan } = linkPorts(question.port);
  const isAuto = question.encapsulation.type === "auto";
  const plainRanges = isAuto ? (question.servicePrefixes ?? []).map(parsePrefix) : [];
  const filter = {
    ports: [server, client, relay, multicast, vxlan, ...numbers(true)],
    protocols: numbers(false),
    ranges: plainRanges.length > MAX_RANGES ? PLAIN_RANGES : plainRanges,
  };

  using netlink = Netlink.open();
  const read = reader(
    question,
    new Unwrapper({ ...question, encapsulation, ports: filter.ports, vxlanPort: vxlan, plainRanges }),
    netlink,
  );
  using socket = new CaptureSocket({ ...filter, devices: wireGuardDevices(netlink, client) }, (sighting) => {
    for (const captured of read(sighting)) say(captured);
    // Packets then wait in the kernel, which counts those that it has no room for.
    if (process.stdout.writableNeedDrain) socket.pause();
  });
  process.stdout.on("drain", () => socket.resume());
  const tellLosses = (): void => {
    const lost = socket.takeLosses();
    if (lost > 0) say({ lost });
  };
  // The kernel only counts what a packet socket loses, and announces nothing.
  using _losses = setInterval(tellLosses, LOSS_INTERVAL_MS);
  say("listening");
  if (!signal.aborted) await once(signal, "abort");
};

/** A bare packet has no port of the link's, so all that crosses these devices is captured. */
function wireGuardDevices(netlink: Netlink, clientPort: number): number[] {
  const names = Array.from({ length: MAX_UNDERLAYS }, (_, id) => deviceName(wireGuardPort(clientPort, id)));
  return names.flatMap((name) => netlink.getLink(name)?.index ?? []);
}

function reader(
  question: CaptureQuestion,
  unwrapper: Unwrapper,
  netlink: Netlink,
): (packet: CapturedPacket) => Captured[] {
  const { raw, withControl, snapBytes } = question;
  const prefixes = question.prefixes?.map(parsePrefix);
  const devices = new Map<number, Link | undefined>();
  const isWanted = (packet: IpPacket): boolean =>
    isControl(packet) || parsePiece(packet)
      ? withControl
      : (prefixes?.some((it) => contains(it, packet.source) || contains(it, packet.destination)) ?? true);

  return ({ bytes, ifindex, isOutgoing, microseconds }) => {
    if (!devices.has(ifindex)) devices.set(ifindex, netlink.getLink(ifindex));
    const [device, outer] = [devices.get(ifindex), parseQuotedIp(bytes)];
    // What pods send to the same ports is not the link's, and the loopback shows each packet twice.
    if (!device || isOverlay(device) || outer.kind === "drop" || (isOutgoing && device.name === "lo"))
      return [];
    const isBare = isDeviceName(device.name) && !isInnerAddress(outer.source);
    const unwrapped = isBare ? asItIs(outer, "bare") : unwrapper.unwrap(monotonicMillis(), outer);
    if (!unwrapped) return [];
    const { from, to, format, packets } = unwrapped;
    const inner = packets?.filter(isWanted) ?? [];
    // Whose a fragment is, or a packet that cannot be read, is unknown.
    const isUnknown = !prefixes && (raw ? !packets?.length : !packets);
    return (isUnknown || (raw && inner.length > 0) ? [outer] : inner).map((packet) => ({
      microseconds,
      device: device.name,
      direction: isOutgoing ? "out" : "in",
      from: nameEnd(from),
      to: nameEnd(to),
      format: packets ? format : `${format}, not decoded`,
      length: packet.bytes.length,
      bytes: packet.bytes.toString("base64", 0, snapBytes),
    }));
  };
}

function nameEnd(end: Endpoint): string {
  return end.port === 0 ? formatAddress(end.address) : formatEndpoint(end);
}
