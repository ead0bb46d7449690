/**
 * A program. `count` prints, once they stop, how many numbered UDP datagrams came, and how many of those
 * twice; `send ADDRESS COUNT BYTES GAP_MS` sends them.
 */
import { createSocket } from "node:dgram";
import { isIPv6 } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

const PORT = 5304;
const WAIT_MS = { first: 60_000, next: 1_500 };

function count(): void {
  const socket = createSocket({ type: "udp6", recvBufferSize: 4 << 20 });
  const seen = new Set<number>();
  let total = 0;
  const end = (): void => {
    console.log(JSON.stringify({ arrived: seen.size, duplicates: total - seen.size }));
    socket.close();
  };
  let timer = setTimeout(end, WAIT_MS.first);
  socket.on("message", (datagram) => {
    total++;
    seen.add(datagram.readUInt32BE());
    clearTimeout(timer);
    timer = setTimeout(end, WAIT_MS.next);
  });
  socket.bind(PORT, () => console.log("listening"));
}

async function send(address: string, total: number, bytes: number, gapMs: number): Promise<void> {
  await using socket = createSocket(isIPv6(address) ? "udp6" : "udp4");
  for (let number = 0; number < total; number++) {
    const datagram = Buffer.alloc(bytes);
    datagram.writeUInt32BE(number);
    socket.send(datagram, PORT, address);
    await sleep(gapMs);
  }
}

const [, , mode, address = "", total, bytes, gapMs] = process.argv;
if (mode === "count") count();
else await send(address, Number(total), Number(bytes), Number(gapMs));
