/** `aeroctl path` shows the hops and the policy verdict between a pod and another pod or an address. */
import { type Command, InvalidArgumentError, Option } from "commander";
import { parseDscp } from "../../../api/fields/traffic-class.ts";
import { MAX_PORT } from "../../../api/names.ts";
import { PROTOCOL } from "../../../link/wire/ip/ip.ts";
import { wholeNumber } from "../../options.ts";
import { paint, print, table } from "../../output.ts";
import { type InspectOptions, inspectCommand, linkNamed, withInstallation } from "../cluster/installation.ts";
import { describeFindings } from "../health/findings.ts";
import { findEnd } from "./ends.ts";
import { type Direction, explainPath, type PathReport } from "./explain.ts";

interface Options extends InspectOptions {
  readonly port?: number;
  readonly protocol?: "tcp" | "udp" | "sctp" | "icmp";
  readonly family?: "ipv4" | "ipv6";
  readonly link?: string;
  readonly trafficClass?: number;
}

const FAMILIES = { ipv4: 4, ipv6: 6 } as const;
const TONES = {
  local: "good",
  direct: "good",
  outside: "good",
  relayed: "warning",
  unknown: "failure",
  broken: "failure",
} as const;

export function pathCommand(): Command {
  return inspectCommand("path", "that of the pods")
    .description(
      "show how a pod reaches a pod or an address, in both directions, or why it cannot; fails if it cannot",
    )
    .argument("<from>", "a pod, as NAME or NAMESPACE/NAME")
    .argument("<to>", "a pod, or an address")
    .option("-p, --port <port>", "judge the policies for this port", parsePort)
    .addOption(
      new Option("--protocol <name>", "and for this protocol (default with --port: tcp)").choices([
        "tcp",
        "udp",
        "sctp",
        "icmp",
      ]),
    )
    .addOption(
      new Option("--family <name>", "of the addresses (default: the first pod's first)").choices(
        Object.keys(FAMILIES),
      ),
    )
    .option("--link <name>", "the AeroLink, for pods that are on several")
    .option(
      "--traffic-class <dscp>",
      "the DSCP, by name or number, which may choose another underlay",
      parseClass,
    )
    .action((first: string, second: string, options: Options) => {
      const { port, protocol = port === undefined ? undefined : "tcp", link } = options;
      if (protocol === "icmp" && port !== undefined) throw new Error("ICMP has no ports");
      return withInstallation(options, async (installation) => {
        if (link) linkNamed(installation, link);
        const report = await explainPath(installation, {
          from: await findEnd(installation, first),
          to: await findEnd(installation, second),
          family: options.family && FAMILIES[options.family],
          service: protocol && { protocol: PROTOCOL[protocol], port },
          dscp: options.trafficClass,
          link,
        });
        print(options, report, render);
        if (!report.ok) process.exitCode = 1;
      });
    });
}

function parsePort(text: string): number {
  const port = wholeNumber(text);
  if (port < 1 || port > MAX_PORT) throw new InvalidArgumentError(`It must be from 1 to ${MAX_PORT}.`);
  return port;
}

function parseClass(text: string): number {
  const dscp = parseDscp(text);
  if (dscp === undefined)
    throw new InvalidArgumentError("It must be a name such as EF, or a number up to 63.");
  return dscp;
}

function render({ ok, forward, reverse, findings }: PathReport, wide: boolean): string[] {
  const beyond =
    forward && !reverse
      ? [paint("faint", "The return path starts outside this cluster's nodes, and is not shown."), ""]
      : [];
  return [
    ...[forward, reverse].flatMap((it) => (it ? [...describe(it, wide), ""] : [])),
    ...beyond,
    ...describeFindings(findings, wide),
    ok ? paint("good", "Nothing in this cluster stops it.") : paint("failure", "They cannot talk."),
  ];
}

function describe(
  { from, to, way, why, legs, mtu, roundTripMs, policy }: Direction,
  wide: boolean,
): string[] {
  const end = ({ name, address, node }: Direction["from"]): string =>
    name === address ? address : `${paint("strong", name)} (${address}${node ? ` on ${node}` : ""})`;
  const milliseconds = (value: number | undefined): string | undefined =>
    value === undefined ? undefined : `${value} ms`;
  const rows = table(
    legs,
    [
      ["FROM", (it) => it.from],
      ["TO", (it) => it.to],
      ["UNDERLAY", (it) => it.underlay],
      ["FORMAT", (it) => it.format],
      ["MTU", (it) => it.mtu],
      ["ROUND-TRIP", (it) => milliseconds(it.roundTripMs) ?? it.state],
      ["ENDPOINT", (it) => it.endpoint, "wide"],
    ],
    wide,
  );
  const faster = legs
    .flatMap((it) => it.faster ?? [])
    .map((it) => `"${it.format}" is not used: ${it.whyNot}`);
  const totals =
    legs.length > 1 && mtu ? [`In all:  MTU ${mtu}, round trip ${milliseconds(roundTripMs)}`] : [];
  return [
    `${end(from)} > ${end(to)}`,
    ...[
      `Path:    ${paint(TONES[way], way)}: ${why}`,
      ...rows.map((row) => `         ${row}`),
      ...totals,
      ...faster.map((line, place) => `${place === 0 ? "Faster:" : "       "}  ${line}`),
      `Policy:  ${policy.verdict === "denied" ? paint("failure", policy.summary) : policy.summary}`,
    ].map((line) => `  ${line}`),
  ];
}
