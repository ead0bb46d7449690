/**
 * One step of the scale benchmark grows the load to a size. It measures the growth, the steady state and the loss
 * of a Server.
 */
import { rolePortOfNeighbor } from "../../link/datapath/maps/kernel-maps.ts";
import { pause, waitFor } from "../../process/wait.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { readMaps } from "../probes/node-maps.ts";
import { step } from "../support/progress.ts";
import { PODS_PER_NODE } from "./crowd.ts";
import type { LoadGenerator } from "./generator.ts";
import type { Site } from "./site.ts";

/** By `NAME, UNIT`. */
export type Readings = Map<string, number>;

const SERVERS_PER_CLIENT = 2;
const STEADY = { afterMs: 20_000, seconds: 40 };
const PATIENCE = { timeoutMs: 600_000, intervalMs: 500 };
/** The node that is cut off has a prefix of each family for itself, which it cannot bind elsewhere. */
const STRANDED = 2;
const COUNTER_TABLE = "inet scale";

export class ScaleStep {
  readonly #site: Site;
  readonly #generator: LoadGenerator;
  readonly #readings: Readings = new Map();
  #restore = async (): Promise<void> => {};

  constructor(site: Site, generator: LoadGenerator) {
    this.#site = site;
    this.#generator = generator;
  }

  async run(nodes: number): Promise<Readings> {
    const title = `${nodes} nodes with ${nodes * PODS_PER_NODE} pods`;
    const added = await step(`Creating ${title}`, () => this.#generator.ask("grow", nodes));
    await step(`Delegating ${added} prefixes`, () => this.#delegate(added));
    await step(`Watching ${title}`, async ({ note }) => {
      await this.#watch();
      // The run is long, and may yet fail.
      for (const [name, value] of this.#readings) note(`${name}: ${value.toFixed(1)}`);
    });
    await step("Losing a Server", () => this.#loseServer());
    this.#readings.set("Leases lost, count", await this.#generator.ask("countLost"));
    this.#readings.set("Requests that timed out, count", await this.#generator.ask("countRepeated"));
    return this.#readings;
  }

  /** For a further step. */
  bringServerBack(): Promise<void> {
    return step("Bringing the Server back", () => this.#restore());
  }

  async #delegate(added: number): Promise<void> {
    const site = this.#site;
    const before = {
      routes: await site.relayRoutes(),
      bindings: await site.bindings(),
      ...(await site.apiRequests()),
    };
    this.#readings.set("Delegations, a second", added / (await this.#generator.ask("delegate")));
    await this.#time(
      "From the last delegation until the Relay has every route",
      async () => (await site.relayRoutes()) >= before.routes + added,
    );
    await waitFor(
      "the second bindings",
      async () => (await site.bindings()) >= before.bindings + SERVERS_PER_CLIENT * added,
      PATIENCE,
    );
    this.#readings.set(
      "API requests, for each delegation",
      ((await site.apiRequests()).all - before.all) / added,
    );
  }

  async #watch(): Promise<void> {
    const { third: node, ports } = this.#site;
    const set = (name: string, value: number): unknown => this.#readings.set(name, value);
    await pause(STEADY.afterMs);
    const byName = await this.#site.processes();
    const processes = Object.entries(byName);
    const before = await this.#site.apiRequests();
    const controlBytes = await countUdp(node, ports.client);
    const read = byName.Agent.bytesRead;
    const shares = await Promise.all(processes.map(([, each]) => each.cpuPercent(STEADY.seconds)));
    set("Agent control traffic, bytes a second", (await controlBytes()) / STEADY.seconds);
    set("Agent reads, bytes a second", (byName.Agent.bytesRead - read) / STEADY.seconds);
    for (const [index, [name, each]] of processes.entries()) {
      set(`${name} memory, MiB`, each.residentMib);
      set(`${name} CPU, % of a core`, shares[index] ?? Number.NaN);
    }
    set("API writes in the steady state, count", (await this.#site.apiRequests()).writes - before.writes);
    set("Agent map entries, count", countEntries(node, ports.client));
  }

  /** Its node is cut off silently, which is the slowest loss to notice. */
  async #loseServer(): Promise<void> {
    const site = this.#site;
    const [bindings, routes, users] = [await site.bindings(), await site.relayRoutes(), await this.#users()];
    const heal = await site.rig.silence(site.second.name, "eth0");
    const began = performance.now();
    await this.#time(
      "From a Server's loss until no node sends by it",
      async () => (await this.#users()) === 0,
      began,
    );
    const isWhole = async (): Promise<boolean> =>
      (await site.bindings([site.first, site.third])) >= bindings - SERVERS_PER_CLIENT * STRANDED;
    await this.#time("From a Server's loss until every prefix is at two Servers again", isWhole, began);
    const hasAll = async (): Promise<boolean> => (await site.relayRoutes()) >= routes - STRANDED;
    await waitFor("the Relay to have every route", hasAll, PATIENCE);
    this.#restore = async () => {
      await heal();
      const isBack = async (): Promise<boolean> =>
        (await this.#users()) === users && (await site.bindings()) === bindings;
      await waitFor("every prefix to be back in place", isBack, PATIENCE);
    };
  }

  #users(): Promise<number> {
    return this.#generator.ask("countUsing", this.#site.secondServerId);
  }

  async #time(name: string, isDone: () => Promise<boolean>, began = performance.now()): Promise<void> {
    await waitFor(name, isDone, PATIENCE);
    this.#readings.set(`${name}, s`, (performance.now() - began) / 1000);
  }
}

/** Counts the bytes of a role's datagrams that cross the node's stack. Data that the kernel carries does not. */
async function countUdp(node: Sandbox, port: number): Promise<() => Promise<number>> {
  const chain = (hook: string, end: string): string =>
    `chain ${hook} { type filter hook ${hook} priority 0; udp ${end} ${port} counter name control; }`;
  const input = `table ${COUNTER_TABLE} {\ncounter control {}\n${chain("input", "dport")}\n${chain("output", "sport")}\n}\n`;
  await node.run(["nft", "--file", "-"], { input });
  return async () => {
    const listing = await node.run(["nft", `list counter ${COUNTER_TABLE} control`]);
    await node.run(["nft", `delete table ${COUNTER_TABLE}`]);
    return Number(/bytes (\d+)/.exec(listing)?.[1]);
  };
}

/** A Server or Relay on the node has entries of its own in the same maps. */
function countEntries(node: Sandbox, port: number): number {
  const { routes, origins, neighbors, grants } = readMaps(node);
  return [
    ...[...routes, ...origins].map(([{ rolePort }]) => rolePort),
    ...neighbors.map(([{ value }]) => rolePortOfNeighbor(value)),
    ...grants.map(([{ neighbor }]) => rolePortOfNeighbor(neighbor)),
  ].filter((rolePort) => rolePort === port).length;
}
