/** The roles' tests that hold for any protocol, on OMNI links. */
import { Link } from "../simulation/link.ts";

Link.omni = {};
for (const name of ["convergence", "failover", "multicast", "nat", "outside", "redirection", "statics"])
  await import(`../${name}.test.ts`);
