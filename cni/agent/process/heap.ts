import { setFlagsFromString } from "node:v8";

/**
 * Makes the agent's memory follow its live data. By default V8 answers a burst of work, such as compiling
 * policies, by growing its heap by some 50 MiB, and keeps that. These flags are not the executable's own,
 * since Servers and the operator share it, and their heaps are large.
 */
export function keepHeapSmall(): void {
  setFlagsFromString("--optimize-for-size");
  setFlagsFromString("--semi-space-growth-factor=1");
}
