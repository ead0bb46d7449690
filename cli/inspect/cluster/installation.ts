/** An installation is a snapshot of Aerolink's resources and pods, which a command reads from the API once. */
import { Command, Option } from "commander";
import {
  AERO_CLIENTS,
  AERO_LINKS,
  AERO_PEERS,
  AERO_PREFIXES,
  AERO_TUNNELS,
  type AeroClient,
  type AeroLink,
  type AeroPeer,
  type AeroPrefix,
  type AeroTunnel,
  PODS,
  type Pod,
} from "../../../api/kinds.ts";
import { LABELS } from "../../../api/names.ts";
import { type ApiObject, isTerminating, type Kind } from "../../../api/object.ts";
import type { ApiClient } from "../../../kube/client/client.ts";
import { isNotFound } from "../../../kube/client/errors.ts";
import type { ConnectOptions, UserConnection } from "../../../kube/kubeconfig/kubeconfig.ts";
import type { RoleName } from "../../../link/wire/aero/identity.ts";
import { clusterOptions, namespaceOption, withCluster } from "../../connect.ts";
import { type OutputOptions, outputOption, some } from "../../output.ts";

export interface InspectOptions extends ConnectOptions, OutputOptions {
  readonly namespace?: string;
  readonly systemNamespace: string;
}

/** A filter for Aerolink's pods. A field that is unset matches all. */
export interface Choice {
  readonly node?: readonly string[];
  readonly link?: string;
  readonly role?: RoleName;
}

/** A pod that runs a Client, a Server or a Relay. An agent has no `link`: it runs a Client on each link of its node. */
export interface RolePod {
  readonly role: RoleName;
  readonly node: string;
  readonly link?: string;
  readonly pod: Pod;
}

export interface Installation {
  readonly api: ApiClient;
  readonly connection: UserConnection;
  /** The user's: from `-n`, or else from the kubeconfig. */
  readonly namespace: string;
  readonly systemNamespace: string;
  readonly links: readonly AeroLink[];
  readonly clients: readonly AeroClient[];
  readonly prefixes: readonly AeroPrefix[];
  readonly peers: readonly AeroPeer[];
  readonly tunnels: readonly AeroTunnel[];
  /** Of every role, the operator's too. */
  readonly pods: readonly Pod[];
}

const ROLES: Readonly<Record<string, RoleName>> = { agent: "client", server: "server", relay: "relay" };

/** `localeCompare` with options would make one for each comparison. */
const COLLATOR = new Intl.Collator("en", { numeric: true });

/** With the flags that all of these commands share. */
export function inspectCommand(name: string, namespaceUse?: string): Command {
  return clusterOptions(new Command(name))
    .addOption(namespaceOption(namespaceUse))
    .option("--system-namespace <name>", "the namespace that Aerolink is installed in", "aerolink-system")
    .addOption(outputOption());
}

export function withChoiceOptions(command: Command): Command {
  return command
    .option("--link <name>", "only this AeroLink")
    .addOption(new Option("--role <role>", "only this role").choices(Object.values(ROLES)));
}

/** Fails unless Aerolink is installed. */
export function withInstallation<T>(
  options: InspectOptions,
  task: (installation: Installation) => Promise<T>,
): Promise<T> {
  return withAnyCluster(options, (installation) => {
    if (isInstalled(installation)) return task(installation);
    const where = `the cluster has no AeroLink, and namespace ${options.systemNamespace} none of its pods`;
    throw new Error(`Aerolink is not installed: ${where}`);
  });
}

export function withAnyCluster<T>(
  options: InspectOptions,
  task: (installation: Installation) => Promise<T>,
): Promise<T> {
  return withCluster(options, async (api, connection) => {
    const { systemNamespace, namespace = connection.namespace } = options;
    const all = <Item extends ApiObject>(kind: Kind<Item>): Promise<Item[]> =>
      api.list(kind).catch((error: unknown) => (isNotFound(error) ? [] : Promise.reject(error)));
    // First, so that a refusal is always of the same request.
    const links = await all(AERO_LINKS);
    const labelSelector = `${LABELS.name}=aerolink,${LABELS.component} in (operator,${Object.keys(ROLES)})`;
    const [clients, prefixes, peers, tunnels, pods] = await Promise.all([
      all(AERO_CLIENTS),
      all(AERO_PREFIXES),
      all(AERO_PEERS),
      all(AERO_TUNNELS),
      api.list(PODS, { namespace: systemNamespace, labelSelector }),
    ]);
    return task({
      api,
      connection,
      namespace,
      systemNamespace,
      links,
      clients,
      prefixes,
      peers,
      tunnels,
      pods,
    });
  });
}

export function isInstalled({ links, pods }: Installation): boolean {
  return links.length + pods.length > 0;
}

export function componentOf({ metadata }: Pod): string {
  return metadata.labels?.[LABELS.component] ?? "";
}

export function isRunning(pod: Pod): boolean {
  return !isTerminating(pod) && pod.status?.containerStatuses?.[0]?.state?.running !== undefined;
}

export function linkNamed({ links }: Installation, name: string): AeroLink {
  const link = links.find(({ metadata }) => metadata.name === name);
  if (link) return link;
  const known =
    some(
      links.map(({ metadata }) => metadata.name),
      10,
    ) || "none";
  throw new Error(`the cluster has no AeroLink ${JSON.stringify(name)}; it has ${known}`);
}

/** The pods whose container runs, sorted by node. */
export function findRolePods({ pods }: Installation, { node, link, role }: Choice = {}): RolePod[] {
  return pods
    .filter(isRunning)
    .flatMap((pod) => {
      const its = ROLES[componentOf(pod)];
      return its
        ? { role: its, node: pod.spec?.nodeName ?? "", link: pod.metadata.labels?.[LABELS.link], pod }
        : [];
    })
    .filter(
      (rolePod) => (role ?? rolePod.role) === rolePod.role && (!link || (rolePod.link ?? link) === link),
    )
    .filter((rolePod) => !node?.length || node.includes(rolePod.node))
    .sort((a, b) => byName(`${a.node} ${a.role} ${a.link}`, `${b.node} ${b.role} ${b.link}`));
}

/** Like `findRolePods`, but throws if a part of what the user has typed matches nothing. */
export function chooseRolePods(installation: Installation, choice: Choice): RolePod[] {
  if (choice.link) linkNamed(installation, choice.link);
  const rolePods = findRolePods(installation, choice);
  const what =
    choice.role === undefined ? "pod of Aerolink" : choice.role === "client" ? "agent" : choice.role;
  const empty = choice.node?.find((name) => !rolePods.some(({ node }) => node === name));
  const elsewhere = some([
    ...new Set(findRolePods(installation, { ...choice, node: [] }).map(({ node }) => node)),
  ]);
  if (!elsewhere) throw new Error(`no ${what} is running in namespace ${installation.systemNamespace}`);
  if (empty)
    throw new Error(`no ${what} is running on a node ${JSON.stringify(empty)}; some are on ${elsewhere}`);
  return rolePods;
}

export function byName(a: string, b: string): number {
  return COLLATOR.compare(a, b);
}
