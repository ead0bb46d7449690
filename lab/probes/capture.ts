/** Captures on a node's underlay with tcpdump, and decodes with tshark and wireshark/aerolink.lua, which shares no code with the product. */
import { randomUUID } from "node:crypto";
import { readFileSync, rmSync } from "node:fs";
import { endianness } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { FIRST_PORT, linkPorts, PORTS_PER_LINK } from "../../api/names.ts";
import type { Form } from "../../link/wire/encap/config.ts";
import { Lab } from "../lab.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { PROJECT_DIR } from "../support/cache.ts";
import { run, startUntil } from "../support/run.ts";
import type { LabOptions } from "../topology.ts";

export interface CaptureOptions {
  readonly interface?: string;
  /** The link's `status.port`. */
  readonly firstPort?: number;
  /** Unset: that of the lab's default links. */
  readonly protocol?: LabOptions["protocol"];
  /** For tcpdump, beside the link's ports. */
  readonly filter?: string;
  /** Further fields for `Packet.fields`, by tshark's names. */
  readonly fields?: readonly string[];
}

/** One packet of a link. With no tunnel, its ends are the nodes that its MAC addresses name, with port 0. */
export interface Packet {
  /** Since the epoch, so that captures on different nodes compare. */
  readonly timeMs: number;
  readonly source: { readonly address: string; readonly port: number };
  readonly destination: { readonly address: string; readonly port: number };
  /** Of the packet inside, if tshark found one. */
  readonly inner?: { readonly source: string; readonly destination: string };
  readonly kind: PacketKind;
  /** Unset: it is in the link's own format, or in a tunnel format. */
  readonly form?: Form;
  /** Each field's values, outermost first. */
  readonly fields: Readonly<Record<string, readonly string[] | undefined>>;
}

export type PacketKind = (typeof ICMP_KINDS)[keyof typeof ICMP_KINDS] | "DHCPv6" | "TCP" | "UDP" | "other";

/** By protocol, type and code. Predirect is draft-templin-aerolink-55 §3.17.2. */
const ICMP_KINDS = {
  "icmp 0 0": "echo reply",
  "icmp 8 0": "echo request",
  "icmpv6 128 0": "echo request",
  "icmpv6 129 0": "echo reply",
  "icmpv6 133 0": "Router Solicitation",
  "icmpv6 134 0": "Router Advertisement",
  "icmpv6 135 0": "Neighbor Solicitation",
  "icmpv6 136 0": "Neighbor Advertisement",
  "icmpv6 137 0": "Redirect",
  "icmpv6 137 1": "Predirect",
} as const;

const FIELDS = [
  ...["frame.time_epoch", "frame.protocols", "ip.src", "ip.dst", "ipv6.src", "ipv6.dst"],
  ...["eth.src", "eth.dst", "ip.ttl", "ipv6.hlim"],
  ...["udp.srcport", "udp.dstport", "udp.checksum.status", "dhcpv6.msgtype", "omni.purpose"],
  ...["icmp.type", "icmp.code", "icmpv6.type", "icmpv6.code", "icmpv6.checksum.status"],
];
const DISSECTOR = join(PROJECT_DIR, "wireshark/aerolink.lua");
/** On an OMNI link, these do what a Predirect and a Redirect do. */
const RESOLUTION: Partial<Record<PacketKind, PacketKind>> = {
  "Neighbor Solicitation": "Predirect",
  "Neighbor Advertisement": "Redirect",
};
/** For tcpdump: between two addresses of the lab's pods. Its underlays, also those behind NATs, are in fd00:100::/24. */
const BETWEEN_PODS = ["src", "dst"]
  .map((end) => `(${end} net 10.128.0.0/9 or (${end} net fc00::/7 and not ${end} net fd00:100::/24))`)
  .join(" and ");
/** The same for an address as tshark writes it. */
const POD_ADDRESS = /^10\.(1[2-9]|2\d)\d\.|^f[cd](?!00:1\w\w:)/;
const MAX_PACKETS = 20_000;
/** A link's probes end the wait sooner, unless the node has nobody to probe. */
const DRAIN = { tries: 50, gapMs: 100 };
const PCAP = { fileHeaderBytes: 24, recordHeaderBytes: 16 };

/** The link's packets that crossed the node's interface while `action` ran, but for the probes of forms. */
export async function capture(
  node: Sandbox,
  action: () => Promise<unknown>,
  {
    interface: device = "eth0",
    firstPort = FIRST_PORT,
    protocol = Lab.open().topology.options.protocol,
    filter,
    fields = [],
  }: CaptureOptions = {},
): Promise<Packet[]> {
  const ports = `${firstPort}-${firstPort + PORTS_PER_LINK - 1}`;
  const file = node.path(`${randomUUID()}.pcap`);
  const tcpdump = await startUntil(
    node.enter([
      ...[
        "tcpdump",
        `--interface=${device}`,
        "--immediate-mode",
        "--packet-buffered",
        "--relinquish-privileges=root",
      ],
      ...["--snapshot-length=9400", "--buffer-size=32768", "-c", `${MAX_PACKETS}`, "-w", file],
      [`udp portrange ${ports}`, BETWEEN_PODS, ...(filter ? [filter] : [])]
        .map((it) => `(${it})`)
        .join(" or "),
    ]),
    /listening on/,
  );
  try {
    try {
      await action();
      await drain(file);
    } finally {
      await tcpdump.stop();
    }
    const { stderr } = await tcpdump.outcome;
    const frames = await decode(file, ports, linkPorts(firstPort).vxlan, protocol, fields);
    if (frames.length >= MAX_PACKETS || /^[1-9]\d* packets? dropped by kernel/m.test(stderr)) {
      throw new Error(`The capture on ${node.name} is incomplete:\n${stderr}`);
    }
    const owners = frames.some(isPlain) ? await nodesByMac(device) : new Map<string, string>();
    return frames.filter((frame) => !isFormProbe(frame)).map((frame) => toPacket(frame, owners));
  } finally {
    rmSync(file, { force: true });
  }
}

/** tcpdump discards what it has not yet read when it is stopped, so wait until it has written a later packet. */
async function drain(file: string): Promise<void> {
  const now = Date.now();
  for (let i = 0; i < DRAIN.tries && lastTimeIn(readFileSync(file)) <= now; i++) await sleep(DRAIN.gapMs);
}

function lastTimeIn(pcap: Buffer): number {
  const word = (offset: number): number =>
    endianness() === "LE" ? pcap.readUInt32LE(offset) : pcap.readUInt32BE(offset);
  let timeMs = 0;
  for (
    let at = PCAP.fileHeaderBytes;
    at + PCAP.recordHeaderBytes <= pcap.length;
    at += PCAP.recordHeaderBytes + word(at + 8)
  ) {
    timeMs = word(at) * 1000 + word(at + 4) / 1000;
  }
  return timeMs;
}

/** The frames of a pcap file. `ports` is a range, such as 8060-8069. */
async function decode(
  file: string,
  ports: string,
  vxlanPort: number,
  protocol: LabOptions["protocol"],
  extraFields: readonly string[],
): Promise<Packet["fields"][]> {
  const output = await run([
    ...[
      "tshark",
      "-n",
      "-r",
      file,
      ...["-X", `lua_script:${DISSECTOR}`],
      "-d",
      `udp.port==${ports},${protocol}`,
      ...["-d", `udp.port==${vxlanPort},vxlan`],
      "-o",
      "udp.check_checksum:TRUE",
      "-T",
      "json",
    ],
    ...[...new Set([...FIELDS, ...extraFields])].flatMap((field) => ["-e", field]),
  ]);
  const frames = JSON.parse(output) as { _source: { layers: Packet["fields"] } }[];
  return frames.map((frame) => frame._source.layers);
}

/** Whether it went from one Client straight to another, in any form. */
export function isDirect({ form, source, destination }: Packet, clientPort: number): boolean {
  return form !== undefined || (source.port === clientPort && destination.port === clientPort);
}

/** Each node's first address on the underlay of that device. */
async function nodesByMac(device: string): Promise<Map<string, string>> {
  const lab = Lab.open();
  const underlay = lab.topology.underlays.findIndex(({ name }) => name === device);
  const [family] = lab.topology.nodeFamilies;
  const owners = lab.nodes.map(async (node): Promise<[string, string]> => {
    const shown = await run(node.inNetwork(["ip", "-json", "link", "show", device]));
    const [{ address }] = JSON.parse(shown) as [{ address: string }];
    return [address, lab.address(node.name, family, underlay)];
  });
  return new Map(await Promise.all(owners));
}

function protocolsOf(fields: Packet["fields"]): string[] {
  return fields["frame.protocols"]?.[0]?.split(":") ?? [];
}

function ipHeadersOf(fields: Packet["fields"]): string[] {
  return protocolsOf(fields).filter((name) => name === "ip" || name === "ipv6");
}

function isPlain(fields: Packet["fields"]): boolean {
  const [outer] = ipHeadersOf(fields);
  return [`${outer}.src`, `${outer}.dst`].every((name) => POD_ADDRESS.test(fields[name]?.[0] ?? ""));
}

/** Pods' own packets never take a form with a hop limit of 1. */
function isFormProbe(fields: Packet["fields"]): boolean {
  const depth = isPlain(fields) ? 1 : protocolsOf(fields).includes("vxlan") ? 2 : 0;
  const headers = ipHeadersOf(fields).slice(0, depth);
  const hopLimits = fields[headers.at(-1) === "ip" ? "ip.ttl" : "ipv6.hlim"];
  return depth > 0 && hopLimits?.[headers[0] === headers[1] ? 1 : 0] === "1";
}

function toPacket(fields: Packet["fields"], owners: ReadonlyMap<string, string>): Packet {
  const value = (name: string, occurrence = 0): string => fields[name]?.[occurrence] ?? "";
  const protocols = protocolsOf(fields);
  const form = isPlain(fields) ? "plain" : protocols.includes("vxlan") ? "vxlan" : undefined;
  const [outer, inner] = form === "plain" ? [undefined, ...ipHeadersOf(fields)] : ipHeadersOf(fields);
  const occurrence = inner === outer ? 1 : 0;
  const carried = outer ? protocols.slice(protocols.indexOf("udp") + 1) : protocols;
  const end = (side: "src" | "dst"): Packet["source"] =>
    outer
      ? { address: value(`${outer}.${side}`), port: Number(value(`udp.${side}port`)) }
      : { address: owners.get(value(`eth.${side}`)) ?? value(`eth.${side}`), port: 0 };
  const icmp = carried.find((name) => name === "icmp" || name === "icmpv6");
  const icmpKey = `${icmp} ${value(`${icmp}.type`)} ${value(`${icmp}.code`)}` as keyof typeof ICMP_KINDS;
  const transport = (["DHCPv6", "TCP", "UDP"] as const).find((name) => carried.includes(name.toLowerCase()));
  const kind = (icmp && transport !== "DHCPv6" ? ICMP_KINDS[icmpKey] : transport) ?? "other";
  return {
    timeMs: Number(value("frame.time_epoch")) * 1000,
    source: end("src"),
    destination: end("dst"),
    form,
    inner:
      inner === undefined
        ? undefined
        : {
            source: value(`${inner}.src`, occurrence),
            destination: value(`${inner}.dst`, occurrence),
          },
    kind: (value("omni.purpose") === "address resolution" && RESOLUTION[kind]) || kind,
    fields,
  };
}
