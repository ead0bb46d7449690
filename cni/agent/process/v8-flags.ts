/** These flags are not the executable's own, since Servers and the operator share it, and are large and busy. */
import { setFlagsFromString } from "node:v8";

const FLAGS = [
  // Memory follows live data. By default V8 answers a burst of work, such as compiling policies, by growing its heap
  // by some 50 MiB, and keeps that.
  "--optimize-for-size",
  "--semi-space-growth-factor=1",
  // The young generation is then so small that waking other threads costs more than they save.
  "--no-parallel-scavenge",
  // Ten times the defaults, by which an idle agent goes on optimizing its periodic checks for many minutes, at a cost
  // that they never repay. The slow path still gets there within a second.
  "--invocation-count-for-maglev=4000",
  "--invocation-count-for-turbofan=30000",
];

/** Suits V8 to a process that runs on every node, and is mostly idle. */
export function tuneV8(): void {
  for (const flag of FLAGS) setFlagsFromString(flag);
}
