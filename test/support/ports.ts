/** Ports for the servers of test files that run side by side. */
import { once } from "node:events";
import { createServer, type ListenOptions, type Server } from "node:net";

/** Below Linux's ephemeral range, so that no outgoing connection takes one before its server binds it. */
const RANGE = { first: 20_000, last: 29_999 };

/** Loopback ports that are free, and that no other test process is given until this one ends. */
export async function freePorts(count: number): Promise<number[]> {
  const ports: number[] = [];
  for (let port = RANGE.first; ports.length < count; port++) {
    if (port > RANGE.last) throw new Error(`Ports ${RANGE.first} to ${RANGE.last} are all taken`);
    // The kernel frees an abstract socket when its process ends, so a reservation is never stale.
    const reservation = await listen({ path: `\0aerolink-test-port-${port}` });
    const trial = reservation && (await listen({ port, host: "127.0.0.1" }));
    if (!trial) continue;
    await once(trial.close(), "close");
    ports.push(port);
  }
  return ports;
}

async function listen(options: ListenOptions): Promise<Server | undefined> {
  const server = createServer().listen(options).unref();
  try {
    await once(server, "listening");
    return server;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EADDRINUSE") throw error;
    return undefined;
  }
}
