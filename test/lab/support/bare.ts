/** Watches a node's WireGuard device, on which a pod's own addresses show only if its packets are bare. */

import { run } from "../../../lab/support/run.ts";
import { deviceName } from "../../../link/wire/wireguard-addressing.ts";

/** Repeats `traffic` until the device on this UDP port has carried bare packets to the address and from it. */
export async function assertCrossesBare(node, port, address, traffic, seconds = 30) {
  const tcpdump = [
    "timeout",
    `${seconds}`,
    "tcpdump",
    "-n",
    "--immediate-mode",
    "-c3",
    "-i",
    deviceName(port),
  ];
  let isWatching = true;
  const watching = Promise.all(
    ["src", "dst"].map((end) => run(node.inNetwork([...tcpdump, end, "host", address]))),
  );
  const stop = () => (isWatching = false);
  watching.then(stop, stop);
  while (isWatching) await traffic();
  await watching;
}
