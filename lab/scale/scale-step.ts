/**
 * One step of the scale benchmark grows the load to a size. It measures the growth, the steady state and the loss
 * of a Server.
 */
import { rolePortOfNeighbor } from "../../link/datapath/maps/kernel-maps.ts";
import { pause, waitFor } from "../../process/wait.ts";
import type { Sandbox } from "../machine/sandbox.ts";
import { countControlBytes } from "../probes/control-traffic.ts";
import { readMaps } from "../probes/node-maps.ts";
import { step } from "../support/progress.ts";
import { PODS_PER_NODE } from "./crowd.ts";
import type { LoadGenerator } from "./generator.ts";
import type { Site } from "./site.ts";

/** By `NAME, UNIT`. */
export type Readings = Map<string, number>;

const SERVERS_PER_CLIENT = 2;
const STEADY = { afterMs: 15_000, seconds: 30 };
const PATIENCE = { timeoutMs: 600_000, intervalMs: 500 };
/** The survivor is watched until every node has given the lost Server up. */
const LOSS = { pollMs: 25, seconds: 15 };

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
    await this.#takeDoubters();
    const controlBytes = await countControlBytes(node, ports);
    const read = byName.Agent.bytesRead;
    const shares = await Promise.all(processes.map(([, each]) => each.cpuPercent(STEADY.seconds)));
    set("Agent control traffic with its Servers, bytes a second", (await controlBytes()) / STEADY.seconds);
    set("Agent reads, bytes a second", (byName.Agent.bytesRead - read) / STEADY.seconds);
    for (const [index, [name, each]] of processes.entries()) {
      set(`${name} memory, MiB`, each.residentMib);
      set(`${name} CPU, % of a core`, shares[index] ?? Number.NaN);
    }
    set("API writes in the steady state, count", (await this.#site.apiRequests()).writes - before.writes);
    set("Nodes that doubted a Server in the steady state, count", await this.#takeDoubters());
    set("Agent map entries, count", countEntries(node, ports.client));
  }

  /** Its node is cut off silently, which is the slowest loss to notice. */
  async #loseServer(): Promise<void> {
    const site = this.#site;
    const [bindings, users] = [await site.bindings(), await this.#users()];
    const { Server: survivor } = await site.processes();
    const heal = await site.rig.silence(site.second.name, "eth0");
    const [share] = await Promise.all([
      survivor.cpuPercent(LOSS.seconds),
      this.#time(
        "From a Server's loss until no node sends by it",
        async () => (await this.#users()) === 0,
        LOSS.pollMs,
      ),
    ]);
    this.#readings.set(`Surviving Server CPU for ${LOSS.seconds} s, % of a core`, share);
    this.#readings.set(
      "Nodes that doubted the survivor, count",
      await this.#takeDoubters([site.serverIds.first]),
    );
    this.#restore = async () => {
      await heal();
      const isBack = async (): Promise<boolean> =>
        (await this.#users()) === users && (await site.bindings()) === bindings;
      await waitFor("every prefix to be back in place", isBack, PATIENCE);
    };
  }

  #users(): Promise<number> {
    return this.#generator.ask("countUsing", this.#site.serverIds.second);
  }

  async #takeDoubters(ids: readonly number[] = Object.values(this.#site.serverIds)): Promise<number> {
    let count = 0;
    for (const id of ids) count += await this.#generator.ask("takeDoubters", id);
    return count;
  }

  async #time(name: string, isDone: () => Promise<boolean>, intervalMs = PATIENCE.intervalMs): Promise<void> {
    const began = performance.now();
    await waitFor(name, isDone, { ...PATIENCE, intervalMs });
    this.#readings.set(`${name}, s`, (performance.now() - began) / 1000);
  }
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
