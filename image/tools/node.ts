/** What there is to know of a node, from a container in its network that has its CNI configuration mounted. */
import { release } from "node:os";
import { messageOf } from "../../api/errors.ts";
import { judgeProxy, PROXY_CONFIG_URL, readProxyConfig } from "../../cni/agent/cluster/kube-proxy.ts";
import { legacyPrograms } from "../../cni/agent/host/firewall.ts";
import { ROUTE_PROTOCOL } from "../../cni/agent/host/plan.ts";
import { run } from "../../cni/agent/host/run.ts";
import { cniRoleOf, Installer, pathsInPod } from "../../cni/agent/install.ts";
import { Netlink } from "../../link/datapath/netlink/index.ts";
import { isOverlay } from "../../link/datapath/underlays.ts";
import { familyLength, formatAddress, formatPrefix, parsePrefix } from "../../link/wire/address.ts";
import type { NodeFacts, ToolQuestions } from "./questions.ts";

/** A router's node may have a million. */
const MAX_ROUTES = 4096;
const MAIN_TABLE = 254;

interface Chain {
  readonly family: string;
  readonly table: string;
  readonly name: string;
  readonly hook?: string;
  readonly policy?: string;
}

export async function describeNode({ prefixes }: ToolQuestions["node"]["question"]): Promise<NodeFacts> {
  const role = cniRoleOf(process.env);
  const installer = new Installer(pathsInPod(), role);
  const [closedChains, proxy] = await Promise.all([
    findClosedChains(),
    role.primary ? readProxyConfig(PROXY_CONFIG_URL) : undefined,
  ]);
  return {
    kernel: release(),
    ...describeNetwork(),
    cniConfigs: role.primary ? installer.configNames() : [],
    foreignConfig: installer.foreignConfig(),
    closedChains,
    proxy: proxy && judgeProxy(proxy, prefixes.map(parsePrefix)),
    time: Date.now(),
  };
}

/** A command that fails leaves its error in its place. */
export async function dumpNetwork(): Promise<Record<string, string>> {
  return {
    "network.json": JSON.stringify(describeNetwork({ withOurs: true }), undefined, 2),
    "nftables.txt": await listRuleset().catch(messageOf),
  };
}

/** Table by table, since a set that a newer nft has made crashes ours when it reads that table. */
async function listRuleset(): Promise<string> {
  // nft would parse an unusual name as part of the command.
  const chains = (await listChains()).filter(({ table }) => /^[\w./-]+$/.test(table));
  let ruleset = "";
  for (const table of new Set(chains.map(({ family, table }) => `${family} ${table}`))) {
    const unreadable = (error: unknown): string => `# ${messageOf(error).trim()}\n`;
    ruleset += await run("nft", ["--terse", `list table ${table}`]).catch(unreadable);
  }
  return ruleset;
}

async function listChains(): Promise<Chain[]> {
  const objects: { chain?: Chain }[] = JSON.parse(await run("nft", ["--json", "list", "chains"])).nftables;
  return objects.flatMap(({ chain }) => chain ?? []);
}

function describeNetwork({ withOurs = false } = {}): Pick<NodeFacts, "interfaces" | "routes"> {
  using netlink = Netlink.open();
  const links = netlink.listLinks().filter((link) => withOurs || !isOverlay(link));
  const names = new Map(links.map(({ index, name }) => [index, name]));
  const addresses = Map.groupBy(netlink.listAddresses(), ({ ifindex }) => ifindex);
  const routes = netlink
    .listRoutes()
    .filter(({ table = MAIN_TABLE, local, ifindex }) => table === MAIN_TABLE && !local && names.has(ifindex))
    .filter(
      ({ protocol, destination }) =>
        withOurs || (protocol !== ROUTE_PROTOCOL && familyLength(destination) > 0),
    );
  return {
    interfaces: links.map(({ index, name, mtu }) => ({
      name,
      mtu,
      addresses: (addresses.get(index) ?? []).map(({ address }) => formatAddress(address)),
    })),
    routes: routes.slice(0, MAX_ROUTES).map(({ destination, ifindex }) => ({
      prefix: formatPrefix(destination),
      device: names.get(ifindex) ?? "",
    })),
  };
}

async function findClosedChains(): Promise<NodeFacts["closedChains"]> {
  const closed = (await listChains().catch(() => [])).filter(({ policy }) => policy === "drop");
  const namesAt = (hook: string): string[] =>
    closed.filter((it) => it.hook === hook).map(({ family, table, name }) => `${family} ${table} ${name}`);
  const legacy = await Promise.all(
    legacyPrograms().map(async (program) => {
      const rules = await run(program, ["--wait", "5", "--list-rules", "INPUT"]).catch(() => "");
      return rules.includes("-P INPUT DROP") ? `${program} INPUT` : [];
    }),
  );
  // The agent opens iptables' own FORWARD chains for pods.
  const forward = namesAt("forward").filter((name) => !/^ip6? filter FORWARD$/.test(name));
  return { input: [...namesAt("input"), ...legacy.flat()], forward };
}
