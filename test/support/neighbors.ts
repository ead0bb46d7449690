import { DSCP_COUNT, type Neighbor, type Path } from "../../link/protocol/neighbor/neighbor.ts";

/** A neighbor with one path, for every DSCP. */
export function singlePath(path: Path): Pick<Neighbor, "paths" | "choice"> {
  return { paths: [path], choice: new Uint8Array(DSCP_COUNT).fill(1) };
}
