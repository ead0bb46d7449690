import { withLab } from "../../../lab/lifecycle.ts";

// The suite opens the lab as it is imported.
await withLab(() => import("../support/debian-node/no-ipv6-suite.ts"), {
  nodes: 1,
  ipFamily: "ipv4",
  underlayFamily: "ipv4",
  debianNode: "6.1",
  debianCmdline: "ipv6.disable=1",
});
