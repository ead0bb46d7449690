import { FAMILIES } from "../../../link/wire/address.ts";
import { buildVxlan, removeBaselines } from "../baselines.ts";
import type { BenchCase } from "../case.ts";
import { compareVariants } from "../variants.ts";

const VARIANT = { title: "eBPF off", spec: { fastPath: false }, target: "≥ 0.35" };

export const benchCase: BenchCase = {
  summary: "TCP by the slow path alone, against VXLAN",
  needs: { underlayFamily: "dual" },
  async run(lab, rounds) {
    const [first = "", second = ""] = lab.cluster().nodes.slice(-2);
    const nodes = [lab.host(first), lab.host(second)] as const;
    await removeBaselines(nodes);
    try {
      return await compareVariants(lab, rounds, [VARIANT], FAMILIES, {
        name: "VXLAN",
        ends: await buildVxlan(lab, nodes),
      });
    } finally {
      await removeBaselines(nodes);
    }
  },
};
