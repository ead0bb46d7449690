/** `impair.ts DEVICE SEED`: a bad wire, for a kernel with no netem. It sends back what its TAP device is given. */
import { writeSync } from "node:fs";
import { native } from "../../../link/datapath/native.ts";
import { Random } from "../random.ts";

const LOST_PERCENT = 20;
const DUPLICATED_PERCENT = 10;
/** Each frame draws its own, which reorders them. */
const DELAY_MS = { least: 10, spread: 40 };
const LIFETIME_MS = 10 * 60_000;

const [device = "", seed = ""] = process.argv.slice(2);
const random = new Random(seed);
const fd = native.tapOpen(device, false);
const buffer = Buffer.alloc(65_536);

native.watch(fd, () => {
  for (let size = native.tapRead(fd, buffer); size >= 0; size = native.tapRead(fd, buffer)) {
    if (random.below(100) < LOST_PERCENT) continue;
    const frame = Buffer.from(buffer.subarray(0, size));
    for (let copies = random.below(100) < DUPLICATED_PERCENT ? 2 : 1; copies > 0; copies--)
      setTimeout(() => writeSync(fd, frame), DELAY_MS.least + random.below(DELAY_MS.spread + 1));
  }
});
setTimeout(() => process.exit(), LIFETIME_MS);
console.log("ready");
