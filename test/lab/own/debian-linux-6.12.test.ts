import { withLab } from "../../../lab/lifecycle.ts";

// The suite opens the lab as it is imported.
await withLab(() => import("../support/debian-node/suite.ts"), { nodes: 1, debianNode: "6.12" });
