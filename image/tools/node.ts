/**
 * The `node` and `network` tools describe a node. They run in a container that shares its network, and has its CNI
 * configuration mounted.
 */
import { release } from "node:os";
import { judgeProxy, readProxyConfig } from "../../cni/agent/cluster/kube-proxy.ts";
import { chainsClosedToPods, findDefaultDenial } from "../../cni/agent/firewalls/chains.ts";
import { FIREWALLD_TABLE } from "../../cni/agent/firewalls/firewalld.ts";
import { readLegacyTables } from "../../cni/agent/firewalls/legacy-tables.ts";
import { readNftTables } from "../../cni/agent/firewalls/nft-tables.ts";
import { ROUTE_PROTOCOL } from "../../cni/agent/host/routing/plan.ts";
import { cniRoleOf, Installer, pathsInPod } from "../../cni/agent/install/installer.ts";
import { run } from "../../cni/agent/process/run.ts";
import { Netlink } from "../../link/datapath/netlink/index.ts";
import { isOverlay } from "../../link/underlay/ip/interfaces.ts";
import { familyLength, formatAddress, formatPrefix } from "../../link/wire/ip/address.ts";
import { messageOf } from "../../process/errors.ts";
import type { NodeFacts } from "./questions.ts";

/** A router's node may have a million. */
const MAX_ROUTES = 4096;
const MAIN_TABLE = 254;

export async function describeNode(): Promise<NodeFacts> {
  const role = cniRoleOf(process.env);
  const installer = new Installer(pathsInPod(), role);
  const [closedChains, proxy] = await Promise.all([
    findClosedChains(),
    role.primary ? readProxyConfig() : undefined,
  ]);
  return {
    kernel: release(),
    ...describeNetwork(),
    cniConfigs: role.primary ? installer.configNames() : [],
    foreignConfig: installer.foreignConfig(),
    closedChains,
    proxy: proxy && judgeProxy(proxy),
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
  const objects: { chain?: { family: string; table: string } }[] = JSON.parse(
    await run("nft", ["--json", "list", "chains"]),
  ).nftables;
  // nft would parse an unusual name as part of the command.
  const chains = objects.flatMap(({ chain }) => chain ?? []).filter(({ table }) => /^[\w./-]+$/.test(table));
  let ruleset = "";
  for (const table of new Set(chains.map(({ family, table }) => `${family} ${table}`))) {
    const unreadable = (error: unknown): string => `# ${messageOf(error).trim()}\n`;
    ruleset += await run("nft", ["--terse", `list table ${table}`]).catch(unreadable);
  }
  return ruleset;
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

/** `forward` has only the chains that no agent can open. Should firewalld refuse, the agent's own status says so. */
export async function findClosedChains(): Promise<NodeFacts["closedChains"]> {
  const [nft, legacy] = await Promise.all([
    readNftTables().catch(() => []),
    readLegacyTables().catch(() => []),
  ]);
  const input = [...nft, ...legacy].flatMap((table) =>
    table.baseChains
      .filter((base) => base.hook === "input" && (base.policy === "drop" || findDefaultDenial(table, base)))
      .map(({ name }) => `${table.title} ${name}`),
  );
  const beyondReach = nft.filter(({ owned, title }) => owned && title !== FIREWALLD_TABLE);
  return { input, forward: beyondReach.flatMap(chainsClosedToPods) };
}
