/** This finds which pings of a steady stream are lost during an event. */

import { waitFor } from "../../process/wait.ts";
import type { NetworkPlace } from "../machine/sandbox.ts";
import { start } from "../support/run.ts";

const INTERVAL_SECONDS = "0.02";
const LONGEST_SECONDS = "1200";
/** So many further echoes must have been answered before one counts as lost and not as late. */
const MARGIN = 100;

/** The sequence numbers of those that were never answered. It throws unless echoes flow before and afterwards. */
export async function echoesLostDuring(
  from: NetworkPlace,
  address: string,
  event: () => Promise<unknown>,
): Promise<number[]> {
  const answered = new Set<number>();
  let latest = 0;
  // With -O, ping also names each echo that has no answer yet.
  const stream = start(
    from.inNetwork(["ping", "-n", "-O", "-i", INTERVAL_SECONDS, "-w", LONGEST_SECONDS, address]),
    {
      env: { LC_ALL: "C" },
      onLine: (line) => {
        const sequence = Number(/icmp_seq=(\d+)/.exec(line)?.[1] ?? 0);
        latest = Math.max(latest, sequence);
        if (line.includes("bytes from")) answered.add(sequence);
      },
    },
  );
  const flowsOn = (): Promise<boolean> => {
    const wanted = answered.size + MARGIN;
    return waitFor(`echoes from ${address}`, () => answered.size >= wanted);
  };
  try {
    await flowsOn();
    await event();
    const sent = Array.from({ length: latest }, (_, index) => index + 1);
    await flowsOn();
    return sent.filter((sequence) => !answered.has(sequence));
  } finally {
    await stream.stop();
  }
}
