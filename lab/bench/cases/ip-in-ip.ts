import { UnderlayRig } from "../../fixtures/underlays.ts";
import type { BenchCase } from "../case.ts";
import { compareWithVxlan } from "../variants.ts";

const VARIANT = {
  title: "ip-in-ip, wire mode",
  spec: { encapsulation: { type: "ip-in-ip" } },
  target: "≥ 1.1",
};

export const benchCase: BenchCase = {
  summary: "TCP in wire mode, in the one format that the kernel merges by itself, against VXLAN",
  needs: { underlayFamily: "dual", protocol: "aero" },
  async run(lab, rounds) {
    await using rig = new UnderlayRig(lab);
    await rig.wireMode("eth0");
    return await compareWithVxlan(lab, rounds, VARIANT);
  },
};
