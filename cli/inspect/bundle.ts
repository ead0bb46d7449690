/** `aeroctl bundle` gathers resources, logs and tables in one archive, for a bug report. It reads no Secret. */

import { buffer } from "node:stream/consumers";
import { stripVTControlCharacters } from "node:util";
import { gzipSync } from "node:zlib";
import type { Command } from "commander";
import { pack } from "tar-stream";
import { stringify } from "yaml";
import { AERO_CLAIMS, AERO_LEASES, EVENTS, type Node, type Pod } from "../../api/kinds.ts";
import { FIRST_PORT } from "../../api/names.ts";
import type { ApiObject } from "../../api/object.ts";
import { NETWORK_POLICIES } from "../../api/upstream/network-policy.ts";
import manifest from "../../package.json" with { type: "json" };
import { messageOf } from "../../process/errors.ts";
import { interruption } from "../../process/interrupt.ts";
import { count } from "../options.ts";
import { openOutput, print } from "../output.ts";
import { ask, askOne, fromEach } from "./cluster/ask.ts";
import { chooseNodes } from "./cluster/choose-nodes.ts";
import {
  componentOf,
  findRolePods,
  type InspectOptions,
  type Installation,
  inspectCommand,
  isRunning,
  withInstallation,
} from "./cluster/installation.ts";
import { describeDiagnosis, MAX_EXAMINED } from "./doctor/command.ts";
import { examine } from "./doctor/examine.ts";
import { affectedNodes } from "./health/findings.ts";
import { resourceFindings } from "./health/resources.ts";
import { statusOf } from "./status.ts";

interface Options extends InspectOptions {
  readonly file?: string;
  readonly maxNodes: number;
  readonly logLines: number;
}

/** A part is a name in the archive, and how to get its text. If that gives several texts, the name is their folder. */
type Part = readonly [name: string, read: () => Promise<string | Record<string, string>>];

const ROUTES_PER_ROLE = 5_000;
const LAST_APPLIED = "kubectl.kubernetes.io/last-applied-configuration";

export function bundleCommand(): Command {
  return inspectCommand("bundle")
    .description(
      "gather resources, logs, tables, metrics and the doctor's findings in one archive, with no Secret",
    )
    .argument("[node...]", "only these nodes, beside the operator and every Server and Relay")
    .option("--file <file>", "the archive to write (default: aerolink-TIME.tar.gz)")
    .addOption(
      count(
        "--max-nodes <n>",
        "the most nodes to take, if none is named; unhealthy ones come first",
        MAX_EXAMINED,
      ),
    )
    .addOption(count("--log-lines <n>", "of each container", 5_000))
    .action((names: string[], options: Options) =>
      withInstallation(options, async (installation) => {
        const unhealthy = affectedNodes(resourceFindings(installation));
        const nodes = await chooseNodes(installation, names, options.maxNodes, unhealthy);
        const stem = `aerolink-${new Date().toISOString().replaceAll(/[-:]|\.\d+/g, "")}`;
        const { file = `${stem}.tar.gz` } = options;
        using output = openOutput(file);
        const { files, missing } = await gather(partsOf(installation, nodes, options));
        output.write(await archive(stem, files));
        if (file === "-") return;
        const lacking =
          missing.length > 0 ? ` ${missing.length} could not be read, and missing.txt says why.` : "";
        print(options, { file, files: files.size, missing }, (it) => [
          `Wrote ${it.files} files to ${it.file}.${lacking}`,
        ]);
      }),
    );
}

function partsOf(installation: Installation, nodes: readonly Node[], options: Options): Part[] {
  const { api, systemNamespace, links, clients, prefixes, peers, tunnels } = installation;
  const names = nodes.map(({ metadata }) => metadata.name);
  const isChosen = (pod: Pod): boolean =>
    componentOf(pod) !== "agent" || names.includes(pod.spec?.nodeName ?? "");
  const pods = installation.pods.filter(isChosen);
  const resources = {
    aerolinks: links,
    aeroprefixes: prefixes,
    aeroclients: clients,
    aeropeers: peers.map((peer) => ({ ...peer, spec: { ...peer.spec, ticket: undefined } })),
    aerotunnels: tunnels,
    nodes: nodes.map((node) => ({ ...node, status: { ...node.status, images: undefined } })),
    pods,
  };
  const json = (value: unknown): string => `${JSON.stringify(value, undefined, 2)}\n`;
  const doctor = { ...options, pods: false, cidr: [], port: FIRST_PORT, timeout: 0 };
  return [
    ["version.txt", async () => `aeroctl ${manifest.version}\n`],
    ["status.json", async () => json(await statusOf(installation))],
    [
      "doctor.txt",
      async () =>
        `${stripVTControlCharacters(describeDiagnosis(await examine(installation, names, doctor), true).join("\n"))}\n`,
    ],
    ...Object.entries(resources).map(
      ([name, items]): Part => [`resources/${name}.yaml`, async () => listing(items)],
    ),
    ...[AERO_LEASES, AERO_CLAIMS, NETWORK_POLICIES].map(
      (kind): Part => [`resources/${kind.plural}.yaml`, async () => listing(await api.list<ApiObject>(kind))],
    ),
    ["resources/events.yaml", async () => listing(await api.list(EVENTS, { namespace: systemNamespace }))],
    ...pods.flatMap((pod) => logsOf(installation, pod, options.logLines)),
    ...pods
      .filter(isRunning)
      .map(
        (pod): Part => [
          `pods/${pod.metadata.name}/metrics.txt`,
          () => askOne(installation, pod, "metrics", {}),
        ],
      ),
    ...findRolePods(installation)
      .filter(({ pod }) => isChosen(pod))
      .flatMap(({ pod, role, node }): Part[] => [
        [
          `pods/${pod.metadata.name}/stations.json`,
          async () => json(await ask(installation, pod, "stations", {})),
        ],
        [
          `pods/${pod.metadata.name}/routes.json`,
          async () => json(await ask(installation, pod, "routes", { limit: ROUTES_PER_ROLE })),
        ],
        ...(role === "client"
          ? [[`nodes/${node}`, () => askOne(installation, pod, "network", {})] as const]
          : []),
      ]),
  ];
}

function logsOf({ api }: Installation, { metadata, status }: Pod, tailLines: number): Part[] {
  return (status?.containerStatuses ?? []).flatMap(({ name: container, restartCount }): Part[] => [
    [`pods/${metadata.name}/log.txt`, () => api.log(metadata, { container, tailLines })],
    ...(restartCount > 0
      ? [
          [
            `pods/${metadata.name}/previous-log.txt`,
            () => api.log(metadata, { container, tailLines, previous: "true" }),
          ] as const,
        ]
      : []),
  ]);
}

/** A bundle is wanted when things are broken, so whatever cannot be read is only noted. */
async function gather(parts: readonly Part[]): Promise<{ files: Map<string, string>; missing: string[] }> {
  const missing: string[] = [];
  const files = await fromEach(parts, async ([name, read]): Promise<[string, string][]> => {
    try {
      const text = await read();
      return typeof text === "string"
        ? [[name, text]]
        : Object.entries(text).map(([file, its]) => [`${name}/${file.replaceAll("/", "-")}`, its]);
    } catch (error) {
      interruption()?.throwIfAborted();
      missing.push(`${name}: ${messageOf(error)}`);
      return [];
    }
  });
  if (missing.length > 0) files.push(["missing.txt", `${missing.join("\n")}\n`]);
  return { files: new Map(files), missing };
}

function listing(items: readonly ApiObject[]): string {
  const slim = items.map(({ metadata, ...rest }) => ({
    metadata: {
      ...metadata,
      managedFields: undefined,
      annotations: metadata.annotations && { ...metadata.annotations, [LAST_APPLIED]: undefined },
    },
    ...rest,
  }));
  return stringify({ items: slim }, { aliasDuplicateObjects: false });
}

async function archive(folder: string, files: ReadonlyMap<string, string>): Promise<Buffer> {
  const tar = pack();
  for (const [name, text] of files) tar.entry({ name: `${folder}/${name}`, mode: 0o600 }, text);
  tar.finalize();
  return gzipSync(await buffer(tar as AsyncIterable<Buffer>));
}
