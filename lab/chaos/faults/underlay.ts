/** The underlay loses, delays, reorders and repeats. */
import { contains, parseAddress } from "../../../link/wire/ip/address.ts";
import { uninterrupted } from "../../../process/interrupt.ts";
import { pause, waitFor } from "../../../process/wait.ts";
import { ipBatch, SWITCH } from "../../machine/network.ts";
import { readMaps } from "../../probes/node-maps.ts";
import { ping } from "../../probes/traffic.ts";
import { formatDuration } from "../../support/progress.ts";
import { startUntil } from "../../support/run.ts";
import { FLOW_KINDS, program } from "../testbed/flows.ts";
import { NODES } from "../testbed/placement.ts";
import { PATIENCE, type Testbed } from "../testbed/testbed.ts";
import type { Fault } from "./fault.ts";

const DEVICE = "impair0";
const LONGEST_MS = 60_000;

async function impair({ wires }: Testbed, seed: number): Promise<AsyncDisposableStack> {
  await using undo = new AsyncDisposableStack();
  await ipBatch(SWITCH, [
    `tuntap add ${DEVICE} mode tap`,
    `link set ${DEVICE} master eth0 up`,
    `link set ${DEVICE} type bridge_slave learning off flood off mcast_flood off`,
  ]);
  undo.defer(() => uninterrupted(() => ipBatch(SWITCH, [`link delete ${DEVICE}`])));
  const wire = await startUntil(SWITCH.inNetwork(program("impair", DEVICE, seed)), /^ready$/);
  undo.defer(async () => void (await wire.stop()));
  undo.defer(await wires.divert(DEVICE));
  return undo.move();
}

/** Whether the Client on `c`'s node sends from this address to `a` directly. */
function isDirect({ lab, pods }: Testbed, source: string): boolean {
  const { grants, routes, neighbors } = readMaps(lab.host(NODES.c));
  const [from, to] = [parseAddress(source), parseAddress(pods.a.address(6))];
  const route = routes.find(
    ([, { base, length, forward }]) => forward && contains({ address: base, length }, to),
  );
  const number = route?.[1].neighbor;
  return (
    grants.some(
      ([{ source: address, length, neighbor }]) => neighbor === number && contains({ address, length }, from),
    ) && neighbors.some(([{ value }, { paths }]) => value === number && paths.some(({ proven }) => proven))
  );
}

export const BAD_UNDERLAY: Fault = {
  name: "bad-underlay",
  mayLose: FLOW_KINDS,
  async inject({ testbed, random, outageMs }) {
    await using _wire = await impair(testbed, random.below(2 ** 31));
    const lasting = pause(Math.min(outageMs, LONGEST_MS));
    const began = performance.now();
    // A runtime tries again too.
    await using trial = await waitFor(
      "a new pod's prefixes",
      async () => {
        const attempt = await testbed.tryAttach();
        return attempt.answer.ips ? attempt : void (await attempt[Symbol.asyncDispose]());
      },
      PATIENCE,
    );
    const leasedMs = performance.now() - began;
    const source =
      trial.answer.ips?.map(({ address }) => address.replace(/\/.*/, "")).find((it) => it.includes(":")) ??
      "";
    const hasPath = async (): Promise<boolean> =>
      (await ping(trial, testbed.pods.a.address(6), { count: 10 })).length > 0 && isDirect(testbed, source);
    await waitFor("the new pod's direct path", hasPath, { ...PATIENCE, intervalMs: 0 });
    const directMs = performance.now() - began;
    await lasting;
    return [`new pod in ${(leasedMs / 1000).toFixed(1)} s`, `direct after ${formatDuration(directMs)}`];
  },
};
