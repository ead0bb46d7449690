/** An ADD, against the reference plugins `ptp` and `host-local` on the same node. */
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { FAMILIES, type Family } from "../../../link/wire/ip/address.ts";
import { PLUGIN } from "../../fixtures/cni.ts";
import { ExtraLink } from "../../fixtures/extra-link.ts";
import { Workspace } from "../../fixtures/pods.ts";
import { referencePlugins } from "../../programs.ts";
import { step } from "../../support/progress.ts";
import { AttachTimer, type Network } from "../attach-timer.ts";
import { type BenchCase, type Figure, interleave, MIN_TRIALS } from "../case.ts";

const BURST = { adds: 100, rounds: 3 };
/** Leaves the node time to refill its reserve, as the reference plugins do by their slowness. */
const REFILL_MS = 1_000;
const REFERENCE = "ptp and host-local";
const RANGES = { 4: "198.18.120.0/24", 6: "fd00:198:18:120::/64" } as const;
const EVERYWHERE = { 4: "0.0.0.0/0", 6: "::/0" } as const;

export const benchCase: BenchCase = {
  summary: "from a CNI ADD to the first packet, and 100 ADDs at once",
  needs: { underlayFamily: "dual" },
  async run(lab, rounds): Promise<Figure[]> {
    const folder = await referencePlugins();
    const cluster = lab.cluster();
    const node = cluster.nodes.at(-1) ?? "";
    const workspace = await Workspace.createUnique(cluster, "bench");
    const narrow = new ExtraLink(cluster, "ipv4-only");
    try {
      const [pod] = await workspace.startPods([{ name: "owner", node }]);
      const timer = new AttachTimer(lab.host(node), workspace.name, pod);
      const greet = (network: Network, families: readonly Family[]) => () =>
        timer.toFirstPacket(
          network,
          families.map((family) => lab.address(node, family)),
        );
      const trials = Math.max(rounds, MIN_TRIALS);
      const burst = await step(`Making ${BURST.adds} ADDs`, () =>
        interleave(BURST.rounds, {
          atOnce: () => timer.many(aerolink(), BURST.adds, "atOnce"),
          inTurn: () => timer.many(aerolink(), BURST.adds, "inTurn"),
        }),
      );
      await narrow.create({ servers: { replicas: 1 }, relays: { replicas: 1 } }, ["10.247.0.0/16"]);
      const single = await step("Timing single ADDs", () =>
        interleave(trials, {
          dual: greet(aerolink(), FAMILIES),
          dualReference: greet(reference(folder, FAMILIES), FAMILIES),
          ipv4: greet(aerolink(narrow.name), [4]),
          ipv4Reference: greet(reference(folder, [4]), [4]),
          empty: () => timer.emptyNodeProgram(),
        }),
      );
      await cluster.apply(sameNamespaceOnly(workspace.name));
      const selected = await step("Timing ADDs under a policy", () =>
        interleave(trials, {
          dual: greet(aerolink(), FAMILIES),
          empty: () => sleep(REFILL_MS).then(() => timer.emptyNodeProgram()),
        }),
      );
      const figure = (
        name: string,
        samples: number[],
        against: string,
        theirs: number[],
        target?: string,
      ): Figure => ({
        name,
        unit: "ms",
        samples,
        baseline: { name: against, samples: theirs },
        target,
      });
      return [
        figure("ADD to first packet, dual-stack", single.dual, REFERENCE, single.dualReference, "≤ 0.15"),
        figure("ADD to first packet, dual-stack", single.dual, "an empty Node program", single.empty, "≤ 2"),
        figure("ADD to first packet, under a policy", selected.dual, "an empty Node program", selected.empty),
        figure("ADD to first packet, IPv4 only", single.ipv4, REFERENCE, single.ipv4Reference),
        figure(`${BURST.adds} ADDs at once`, burst.atOnce, "one at a time", burst.inTurn, "≤ 1"),
      ];
    } finally {
      await workspace.remove();
      await narrow.remove();
    }
  },
};

function aerolink(link?: string): Network {
  return { plugin: PLUGIN, config: { name: "bench", type: "aerolink", link } };
}

/** It selects the pod and names it as a peer, so an ADD waits both for its rules and for its record. */
function sameNamespaceOnly(namespace: string): object {
  return {
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { namespace, name: "same-namespace" },
    spec: { podSelector: {}, ingress: [{ from: [{ podSelector: {} }] }] },
  };
}

function reference(folder: string, families: readonly Family[]): Network {
  const ipam = {
    type: "host-local",
    dataDir: "/run/bench-addresses",
    ranges: families.map((family) => [{ subnet: RANGES[family] }]),
    routes: families.map((family) => ({ dst: EVERYWHERE[family] })),
  };
  return { plugin: join(folder, "ptp"), config: { name: "reference", type: "ptp", ipam } };
}
