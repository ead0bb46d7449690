/** `aeroctl drops` prints the counts of dropped packets by reason, or follows the drops as they happen. */
import type { Command } from "commander";
import { linkPorts, PORTS_PER_LINK } from "../../api/names.ts";
import type { DropEvent } from "../../link/wire/inspection.ts";
import { duration } from "../options.ts";
import { paint, printList, printNext, remark } from "../output.ts";
import { follow, MAX_FOLLOW, NoAnswer, reportSilence, untilStopped } from "./cluster/ask.ts";
import { Holders } from "./cluster/holders.ts";
import {
  type Choice,
  chooseRolePods,
  type InspectOptions,
  type Installation,
  inspectCommand,
  type RolePod,
  withInstallation,
} from "./cluster/installation.ts";
import { handleOf, NodeDirectory } from "./cluster/node-directory.ts";
import { findPod, named, serviceName } from "./cluster/pod-names.ts";

interface Options extends InspectOptions, Choice {
  readonly follow?: boolean;
  readonly pod?: string;
  readonly duration: number;
}

interface Row extends Omit<DropEvent, "port"> {
  readonly time: string;
  readonly link?: string;
  /** The AERO node, under the key that `-o json` prints. */
  readonly station: string;
  readonly sourceHolder?: string;
  readonly destinationHolder?: string;
}

/** Each is a connection through the API server, and a process in a pod. */
const MAX_FOLLOWED = 128;
const ROLES = ["server", "client", "relay"] as const;

export function dropsCommand(): Command {
  return inspectCommand("drops", "that of --pod")
    .description("count dropped packets by their reason, or show them as they are dropped")
    .argument("[node...]", "only the roles on these nodes")
    .option("-f, --follow", "show each second's drops, with their pods, and those of NetworkPolicies")
    .option("--pod <pod>", "with --follow: only packets from or to this pod")
    .option("--link <name>", "only this AeroLink")
    .addOption(duration("--duration <duration>", "with --follow: when to stop", MAX_FOLLOW, MAX_FOLLOW))
    .action((node: string[], options: Options) => {
      if (options.pod && !options.follow)
        throw new Error("--pod needs --follow: the counts do not say whose packets they were");
      return withInstallation(options, (installation) => {
        const rolePods = chooseRolePods(installation, { ...options, node });
        return (options.follow ? followDrops : countDrops)(installation, rolePods, options);
      });
    });
}

async function countDrops(
  installation: Installation,
  rolePods: readonly RolePod[],
  options: Options,
): Promise<void> {
  const reports = await new NodeDirectory(installation).report(rolePods, options);
  const rows = reports.flatMap(({ node, view }) =>
    Object.entries(view.drops).map(([reason, packets]) => ({
      link: view.link,
      station: handleOf(node),
      reason,
      packets,
    })),
  );
  printList(
    options,
    rows.sort((a, b) => b.packets - a.packets),
    [
      ["LINK", (it) => it.link],
      ["ROLE", (it) => it.station],
      ["REASON", (it) => it.reason],
      ["PACKETS", (it) => it.packets],
    ],
    "No packet has been dropped.",
  );
}

async function followDrops(
  installation: Installation,
  rolePods: readonly RolePod[],
  options: Options,
): Promise<void> {
  if (rolePods.length > MAX_FOLLOWED)
    throw new Error(
      `that would follow ${rolePods.length} pods, and the most is ${MAX_FOLLOWED}; name the nodes`,
    );
  const { metadata } = options.pod ? await findPod(installation, options.pod) : {};
  const wanted = metadata && `${metadata.namespace}/${metadata.name}`;
  const holders = await Holders.list(installation);
  const show = (rolePod: RolePod, { port, ...event }: DropEvent): void => {
    const row: Row = {
      time: new Date().toISOString(),
      ...placeOf(installation, rolePod, port),
      ...event,
      sourceHolder: holders.nameOf(event.source),
      destinationHolder: holders.nameOf(event.destination),
    };
    if (options.link && (row.link ?? options.link) !== options.link) return;
    if (!wanted || row.sourceHolder === wanted || row.destinationHolder === wanted)
      printNext(options, row, describe);
  };
  remark(`Following ${rolePods.length} pods. Ctrl-C ends it.`);
  const stopping = untilStopped(options.duration);
  const followOne = async (rolePod: RolePod): Promise<void> => {
    try {
      await follow(
        installation,
        rolePod.pod,
        ["drops", {}],
        (event) => show(rolePod, event),
        stopping.signal,
      );
      if (!stopping.signal.aborted)
        remark(`Pod ${rolePod.pod.metadata.name} has stopped, and is no longer followed.`);
    } catch (error) {
      if (error instanceof NoAnswer) return reportSilence(error);
      stopping.abort();
      throw error;
    }
  };
  await Promise.all(rolePods.map(followOne));
}

/** An agent reports what the kernel drops for every role on its node. The UDP port tells which role it was. */
function placeOf({ links }: Installation, { node, role }: RolePod, port = 0): Pick<Row, "link" | "station"> {
  const link = links.find(
    ({ status }) => status?.port && port >= status.port && port < status.port + PORTS_PER_LINK,
  );
  const ports = link?.status?.port ? linkPorts(link.status.port) : undefined;
  const its = ROLES.find((each) => ports?.[each] === port) ?? role;
  return { link: link?.metadata.name, station: handleOf({ role: its, name: node }) };
}

function describe(row: Row, wide: boolean): string {
  const { source, destination, protocol, sender } = row;
  const packet =
    source && destination
      ? `${named(source, row.sourceHolder)} > ${named(destination, row.destinationHolder)}`
      : undefined;
  const parts = [
    paint("faint", row.time.slice(11, 19)),
    row.station,
    paint("warning", row.reason),
    packet,
    protocol === undefined ? undefined : serviceName(protocol, row.destinationPort),
    sender && (wide || !row.sourceHolder) ? `by ${sender}` : undefined,
    row.packets > 1 ? `x${row.packets}` : undefined,
    wide ? `[${[row.link, row.where].filter(Boolean).join(", ")}]` : undefined,
  ];
  return parts.filter(Boolean).join("  ");
}
