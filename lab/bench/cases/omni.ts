import { FAMILIES } from "../../../link/wire/ip/address.ts";
import type { BenchCase } from "../case.ts";
import { compareVariants, type Variant } from "../variants.ts";

/** Under `auto`, nodes on one subnet would need no tunnel. */
const OMNI = { protocol: "omni", encapsulation: { type: "aero" } };

const VARIANTS: readonly Variant[] = [
  { title: "OMNI in bulk mode", spec: { ...OMNI, omni: { bulk: true } }, target: "≥ 0.8" },
  { title: "OMNI in the draft's format", spec: OMNI },
  { title: "the same with eBPF off", spec: { ...OMNI, fastPath: false } },
];

export const benchCase: BenchCase = {
  summary: "OMNI links in bulk mode and in the draft's format, against an AERO link",
  needs: { protocol: "aero" },
  run: (lab, rounds) => compareVariants(lab, rounds, VARIANTS, FAMILIES),
};
