/** An encrypted link against the same build of wireguard-go, when that carries pods' packets bare or in VXLAN. */
import { ExtraLink } from "../../fixtures/extra-link.ts";
import { Workspace } from "../../fixtures/pods.ts";
import type { Lab } from "../../lab.ts";
import { step } from "../../support/progress.ts";
import type { BenchCase, Figure } from "../case.ts";
import { compareEncrypted } from "../encrypted.ts";
import { denyByDefault } from "../service.ts";
import { startPair } from "../variants.ts";

const SPEC = { encryption: "wireguard", servers: { replicas: 1 }, relays: { replicas: 1 } };
const CIDRS = ["10.247.0.0/16", "fd12:3456:7900::/40"];

export const benchCase: BenchCase = {
  summary: "an encrypted link, against the same wireguard-go by itself and under VXLAN",
  needs: {},

  async run(lab: Lab, rounds: number): Promise<Figure[]> {
    const cluster = lab.cluster();
    const [first = "", second = ""] = cluster.nodes.slice(-2);
    const nodes = [lab.host(first), lab.host(second)] as const;
    const link = new ExtraLink(cluster, "encrypted");
    const workspace = await Workspace.createUnique(cluster, "bench");
    try {
      const pods = await step("Starting an encrypted link and its pods", async () => {
        await link.create(SPEC, CIDRS);
        return startPair(workspace, link.annotations);
      });
      const pair = { title: "in a cluster", nodes, pods, workspace };
      return await compareEncrypted(
        lab,
        { ...pair, denyByDefault: () => denyByDefault(workspace, nodes, pods) },
        rounds,
      );
    } finally {
      await workspace.remove();
      await link.remove();
    }
  },
};
