/** `npm run fuzz -- [--seconds N | --runs N] [--seed N] [TARGET…]`, where the limit is for each target. */
import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import { gatherCounters, instrument } from "./coverage.ts";
import { fuzz } from "./engine.ts";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: "string", default: "20" },
    runs: { type: "string" },
    seed: { type: "string", default: String(randomInt(2 ** 31)) },
  },
});
const [seconds, runs, seed] = ["seconds", "runs", "seed"].map((name) => {
  if (!/^\d+$/.test(values[name] ?? "0")) refuse(`--${name} must be a whole number`);
  return values[name] && Number(values[name]);
});

instrument();
const targets = {
  ...(await import("./packet-targets.ts")).PACKET_TARGETS,
  ...(await import("./omni-targets.ts")).OMNI_TARGETS,
  ...(await import("./format-targets.ts")).FORMAT_TARGETS,
  ...(await import("./stream-targets.ts")).STREAM_TARGETS,
  ...(await import("./text-targets.ts")).TEXT_TARGETS,
};
const names = positionals.length > 0 ? positionals : Object.keys(targets);
const unknown = names.find((name) => !Object.hasOwn(targets, name));
if (unknown) refuse(`There is no target ${unknown}; there are ${Object.keys(targets).join(", ")}`);

const counters = gatherCounters();
console.log(`Seed ${seed}`);
for (const name of names) {
  const end = performance.now() + 1000 * seconds;
  const isOver = () => runs === undefined && performance.now() > end;
  const { failure, ...result } = fuzz(targets[name], { counters, seed, runs, isOver });
  console.log(
    `${name}: ${result.runs} inputs, ${result.found} kept, ${result.covered} statements and branches`,
  );
  if (!failure) continue;
  console.error(`${name} fails for these bytes: ${failure.input.toString("hex")}\n`, failure.error);
  process.exitCode = 1;
}

function refuse(message) {
  console.error(message);
  process.exit(2);
}
