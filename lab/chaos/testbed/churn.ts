/** Churn creates and deletes pods for as long as a fault lasts. */
import { setTimeout as sleep } from "node:timers/promises";
import { waitFor } from "../../../process/wait.ts";
import type { Workspace } from "../../fixtures/pods.ts";
import type { Random } from "../random.ts";
import { INFRA_NODES, WORKERS } from "./placement.ts";

const INTERVAL_MS = 4_000;
const AT_ONCE = 3;
const MAX_PODS = 10_000;

let serial = 0;

/** Returns the function that ends it, and waits until the last pod has gone. */
export function startChurn(space: Workspace, random: Random): () => Promise<void> {
  const stopping = new AbortController();
  const churning = (async () => {
    const names: string[] = [];
    for (let count = 0; count < MAX_PODS && !stopping.signal.aborted; count++) {
      const name = `churn-${serial++}`;
      names.push(name);
      // While the API server is away these hang or fail, as a user's would.
      await space.createPods([{ name, node: random.pick([...WORKERS, ...INFRA_NODES]) }]).catch(() => {});
      for (const old of names.splice(0, names.length - AT_ONCE))
        await space.kubectl(["delete", "pod", old, "--wait=false"]).catch(() => {});
      await sleep(INTERVAL_MS, undefined, { signal: stopping.signal }).catch(() => {});
    }
  })();
  return async () => {
    stopping.abort();
    await churning;
    const areGone = async (): Promise<boolean> =>
      /No resources found/.test(await space.kubectl(["delete", "pods", "--all", "--wait=false"]));
    await waitFor("the churning pods to go", areGone, { timeoutMs: 180_000, intervalMs: 1_000 });
  };
}
