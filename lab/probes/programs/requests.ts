/**
 * A program that times small TCP exchanges. `serve PORT` answers them. `exchange ADDRESS PORT COUNT` prints the median
 * time of a request and its response on one connection, in microseconds. `connect ADDRESS PORT COUNT` prints how many
 * connections a second it can open, use for one request and close, one after the other.
 */
import { once } from "node:events";
import { readSync, writeSync } from "node:fs";
import { connect, createServer, type Socket } from "node:net";
import { quantile } from "../../bench/statistics.ts";

const MESSAGE_BYTES = 64;
/** A connection's first byte says what the server is to do: answer once and close, or answer until the caller closes. */
const ONCE = Buffer.alloc(MESSAGE_BYTES, 1);
const REPEATEDLY = Buffer.alloc(MESSAGE_BYTES, 2);
/** These are not timed, since the code is still being compiled. */
const WARM_UP = 300;

/** Blocking system calls keep the event loop's own cost out of the times. Node.js has no public way to get at them. */
function blockingDescriptor(socket: Socket): number {
  const { _handle: handle } = socket as unknown as {
    _handle: { fd: number; setBlocking(on: boolean): void };
  };
  handle.setBlocking(true);
  return handle.fd;
}

function serve(port: number): void {
  const server = createServer({ noDelay: true }, (socket) => {
    socket.once("data", (request: Buffer) => {
      if (request[0] === ONCE[0]) return void socket.end(request);
      const fd = blockingDescriptor(socket);
      do writeSync(fd, request);
      while (readSync(fd, request) > 0);
      socket.destroy();
    });
  });
  server.listen(port, () => console.log("listening"));
}

async function timeExchanges(host: string, port: number, count: number): Promise<number> {
  const socket = connect({ host, port, noDelay: true });
  await once(socket, "connect");
  const fd = blockingDescriptor(socket);
  const response = Buffer.alloc(MESSAGE_BYTES);
  const times = Array.from({ length: WARM_UP + count }, () => {
    const began = performance.now();
    writeSync(fd, REPEATEDLY);
    if (readSync(fd, response) !== MESSAGE_BYTES) throw new Error("the server's response was cut short");
    return performance.now() - began;
  });
  socket.destroy();
  return quantile(times.slice(WARM_UP), 0.5) * 1e3;
}

async function timeConnections(host: string, port: number, count: number): Promise<number> {
  const open = async (times: number): Promise<void> => {
    for (let done = 0; done < times; done++) {
      const socket = connect({ host, port }).resume();
      socket.write(ONCE);
      await once(socket, "close");
      if (socket.bytesRead !== MESSAGE_BYTES) throw new Error("the server's response was cut short");
    }
  };
  await open(WARM_UP);
  const began = performance.now();
  await open(count);
  return (count / (performance.now() - began)) * 1e3;
}

const [, , mode, address = "", port, count] = process.argv;
if (mode === "serve") serve(Number(address));
else
  console.log(
    await (mode === "exchange" ? timeExchanges : timeConnections)(address, Number(port), Number(count)),
  );
