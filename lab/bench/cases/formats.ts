import { UnderlayRig } from "../../fixtures/underlays.ts";
import type { BenchCase } from "../case.ts";
import { compareVariants } from "../variants.ts";

const FIXED = [
  { type: "ip-in-ip" },
  { type: "ip-in-udp" },
  { type: "gre-in-udp", gre: { key: 1 } },
  { type: "mpls-in-udp" },
  { type: "gue", gue: { group: 1 } },
];
const VARIANTS = FIXED.map((encapsulation) => ({
  title: encapsulation.type,
  spec: { encapsulation },
  target: "≥ 0.9",
}));

export const benchCase: BenchCase = {
  summary: "Each format of the tunnel family that has a fixed header, against AERO's own",
  needs: { protocol: "aero" },
  async run(lab, rounds) {
    await using rig = new UnderlayRig(lab);
    await rig.editLink({ encapsulation: { type: "aero" } });
    return await compareVariants(lab, rounds, VARIANTS, [4]);
  },
};
