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
  run: (lab, rounds) => compareVariants(lab, rounds, VARIANTS, [4]),
};
