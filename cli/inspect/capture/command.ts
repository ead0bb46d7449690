/** `aeroctl capture` has an agent capture a link's packets, and prints them or writes them as pcapng. */
import type { Command } from "commander";
import { DEFAULT_LINK } from "../../../api/names.ts";
import type { CaptureAnswer, Captured } from "../../../image/tools/questions.ts";
import { omniSettings } from "../../../kube/settings/omni.ts";
import { formatAddress } from "../../../link/wire/ip/address.ts";
import { parseQuotedIp } from "../../../link/wire/ip/ip.ts";
import { portsOf, transportOf } from "../../../link/wire/ip/transport.ts";
import { duration, wholeNumber } from "../../options.ts";
import { openOutput, paint, printNext, remark } from "../../output.ts";
import { follow, MAX_FOLLOW, untilStopped } from "../cluster/ask.ts";
import { Holders, leasesOfPod } from "../cluster/holders.ts";
import {
  chooseRolePods,
  type InspectOptions,
  type Installation,
  inspectCommand,
  linkNamed,
  withInstallation,
} from "../cluster/installation.ts";
import { findPod, named, serviceName } from "../cluster/pod-names.ts";
import { pcapngHeader, pcapngRecord } from "./pcapng.ts";

interface Options extends InspectOptions {
  readonly pod?: string;
  readonly link?: string;
  readonly write?: string;
  readonly control?: boolean;
  readonly raw?: boolean;
  readonly count?: number;
  readonly snaplen: number;
  readonly duration: number;
}

/** Enough for the headers, which is all that a line shows. */
const SUMMARY_BYTES = 128;

export function captureCommand(): Command {
  return inspectCommand("capture", "that of --pod")
    .description("capture a link's packets on a node's underlays, with the tunnel taken off")
    .argument("[node]", "where to capture (default: the node of --pod)")
    .option("--pod <pod>", "only packets from or to this pod")
    .option("--link <name>", "the AeroLink (default: that of --pod, or default)")
    .option(
      "-w, --write <file>",
      "write pcapng to this file, or with - to standard output, and print no lines",
    )
    .option("--control", "the link's own messages too: probes, Redirects and DHCPv6")
    .option("--raw", "leave the tunnel on, for the Wireshark dissector")
    .option("-c, --count <n>", "stop after this many packets", wholeNumber)
    .option("-s, --snaplen <n>", "keep at most this many bytes of each", wholeNumber, 65_535)
    .addOption(duration("--duration <duration>", "when to stop", MAX_FOLLOW, MAX_FOLLOW))
    .action((node: string | undefined, options: Options) => {
      if (!node && !options.pod) throw new Error("name a node to capture on, or a pod with --pod");
      return withInstallation(options, (installation) => capture(installation, node, options));
    });
}

async function capture(
  installation: Installation,
  node: string | undefined,
  options: Options,
): Promise<void> {
  const pod = options.pod ? await findPod(installation, options.pod) : undefined;
  const leases = (pod ? await leasesOfPod(installation.api, pod.metadata) : [])
    .map(({ spec }) => spec)
    .filter(({ link }) => (options.link ?? link) === link);
  if (pod && leases.length === 0)
    throw new Error(`pod ${options.pod} has no prefix${options.link ? ` on link ${options.link}` : ""}`);
  const link = linkNamed(installation, options.link ?? leases[0]?.link ?? DEFAULT_LINK);
  const [agent] = chooseRolePods(installation, { role: "client", node: [node ?? pod?.spec?.nodeName ?? ""] });
  if (!agent || !link.status?.port) throw new Error(`AeroLink ${link.metadata.name} has no ports yet`);

  using file = options.write === undefined ? undefined : openOutput(options.write);
  const holders = file ? undefined : await Holders.list(installation);
  const stopping = untilStopped(options.duration);
  const counts = { taken: 0, lost: 0 };
  const take = (answer: CaptureAnswer): void => {
    if (answer === "listening") {
      file?.write(pcapngHeader());
      remark(`Capturing link ${link.metadata.name} on ${agent.node}. Ctrl-C ends it.`);
    } else if ("lost" in answer) {
      counts.lost += answer.lost;
    } else if (!stopping.signal.aborted) {
      const bytes = Buffer.from(answer.bytes, "base64");
      if (holders) printNext(options, summarize(answer, bytes, holders), describe);
      file?.write(pcapngRecord({ ...answer, bytes, comment: tunnelOf(answer) }));
      if (++counts.taken === options.count) stopping.abort();
    }
  };
  const question = {
    port: link.status.port,
    omniProtocol: omniSettings(link)?.protocolNumber,
    encapsulation: link.spec.encapsulation,
    servicePrefixes: link.status.prefixes,
    prefixes: pod && leases.map(({ prefix }) => prefix),
    withControl: options.control ?? false,
    raw: options.raw ?? false,
    snapBytes: file ? options.snaplen || 65_535 : SUMMARY_BYTES,
  };
  await follow(installation, agent.pod, ["capture", question], take, stopping.signal);
  remark(`${counts.taken} packets captured${counts.lost ? `, and ${counts.lost} more came too fast` : ""}.`);
}

interface Summary extends Omit<Captured, "bytes" | "microseconds"> {
  readonly time: string;
  readonly source?: string;
  readonly sourceHolder?: string;
  readonly destination?: string;
  readonly destinationHolder?: string;
  readonly protocol?: number;
  readonly sourcePort?: number;
  readonly destinationPort?: number;
}

function summarize({ bytes: _, microseconds, ...outer }: Captured, bytes: Buffer, holders: Holders): Summary {
  const time = new Date(microseconds / 1000).toISOString();
  const packet = parseQuotedIp(bytes);
  if (packet.kind === "drop") return { time, ...outer };
  const [source, destination] = [formatAddress(packet.source), formatAddress(packet.destination)];
  const transport = transportOf(packet);
  const ports = transport && portsOf(transport);
  return {
    time,
    ...outer,
    source,
    sourceHolder: holders.nameOf(source),
    destination,
    destinationHolder: holders.nameOf(destination),
    protocol: transport?.protocol,
    sourcePort: ports?.source,
    destinationPort: ports?.destination,
  };
}

function describe(it: Summary): string {
  const { source = "?", destination = "?", protocol, sourcePort, destinationPort } = it;
  const ports = sourcePort === undefined ? undefined : `${sourcePort}>${destinationPort}`;
  const parts = [
    paint("faint", it.time.slice(11, 23)),
    `${named(source, it.sourceHolder)} > ${named(destination, it.destinationHolder)}`,
    protocol === undefined ? undefined : serviceName(protocol, ports),
    `${it.length} bytes`,
    paint("faint", `[${tunnelOf(it)}]`),
  ];
  return parts.filter(Boolean).join("  ");
}

function tunnelOf({ format, device, direction, from, to }: Omit<Captured, "bytes" | "microseconds">): string {
  return `${format}, ${device} ${direction}, ${from} > ${to}`;
}
