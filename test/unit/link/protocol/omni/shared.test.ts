/** The roles' tests that hold for any protocol, on OMNI links. */
import { Link } from "../simulation/link.ts";

Link.omni = {};
await import("../convergence.test.ts");
await import("../paths/failover.test.ts");
await import("../paths/liveness.test.ts");
await import("../multicast/multicast.test.ts");
await import("../paths/nat.test.ts");
await import("../relay/outside.test.ts");
await import("../client/redirection.test.ts");
await import("../client/statics.test.ts");
