import { FAMILIES } from "../../../link/wire/ip/address.ts";
import { onNode } from "../../fixtures/extra-link.ts";
import type { BenchCase } from "../case.ts";
import { compareVariants } from "../variants.ts";

export const benchCase: BenchCase = {
  summary: "TCP through a Server on a third node, against the direct path",
  needs: { nodes: 3 },
  run(lab, rounds) {
    const spec = { routeOptimization: "none", servers: onNode(lab.cluster().nodes[0]) };
    return compareVariants(lab, rounds, [{ title: "through a Server", spec, target: "≥ 0.8" }], FAMILIES);
  },
};
