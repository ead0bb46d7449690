/** A program. `echo` answers UDP datagrams; `send ADDRESS MOST` prints the payload sizes that do not come back whole. */
import { randomBytes } from "node:crypto";
import { createSocket } from "node:dgram";
import { isIPv6 } from "node:net";

const PORT = 5302;
const ECHO_LIFETIME_MS = 10 * 60_000;
const PATIENCE_MS = 2_000;
const IN_FLIGHT = 4;
const MAX_REPORTED = 8;

function echo(): void {
  const socket = createSocket("udp6");
  socket.on("message", (packet, { address, port }) => socket.send(packet, port, address));
  socket.bind(PORT, () => console.log("listening"));
  setTimeout(() => socket.close(), ECHO_LIFETIME_MS);
}

async function sweep(address: string, most: number): Promise<void> {
  const socket = createSocket(isIPv6(address) ? "udp6" : "udp4");
  const bytes = randomBytes(most);
  const waiting = new Map<number, (whole: boolean) => void>();
  socket.on("message", (packet) =>
    waiting.get(packet.length)?.(packet.equals(bytes.subarray(0, packet.length))),
  );
  const failed: number[] = [];
  let next = 0;
  const work = async (): Promise<void> => {
    while (next <= most && failed.length < MAX_REPORTED) {
      const size = next++;
      const { promise, resolve } = Promise.withResolvers<boolean>();
      const timer = setTimeout(resolve, PATIENCE_MS, false);
      waiting.set(size, resolve);
      socket.send(bytes.subarray(0, size), PORT, address);
      if (!(await promise)) failed.push(size);
      clearTimeout(timer);
    }
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, work));
  socket.close();
  console.log(JSON.stringify(failed));
}

const [, , mode, address = "", most] = process.argv;
if (mode === "echo") echo();
else await sweep(address, Number(most));
