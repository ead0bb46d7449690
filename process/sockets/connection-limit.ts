/** This file limits a server's connections, so that no caller can use the limit to lock the others out. */
import type { Server, Socket } from "node:net";

/**
 * `server.maxConnections` refuses the newcomer, so whoever holds that many idle connections keeps everyone out.
 * Here the newcomer is taken, and the address that has the most connections loses its oldest. Callers on the node
 * itself, such as the kubelet, are counted apart, since a pod can call from every address of its prefix.
 */
export function limitConnections(server: Server, limit: number): void {
  const [own, others] = [new Map<Socket, string | undefined>(), new Map<Socket, string | undefined>()];
  server.on("connection", (socket) => {
    const { remoteAddress, localAddress } = socket;
    // A connection that has been reset already has no address.
    const open = remoteAddress !== undefined && remoteAddress === localAddress ? own : others;
    open.set(socket, remoteAddress);
    socket.once("close", () => open.delete(socket));
    if (open.size <= limit) return;
    const byAddress = Map.groupBy(open.keys(), (each) => open.get(each));
    const [oldest = socket] = byAddress
      .values()
      .reduce((most, each) => (each.length > most.length ? each : most));
    open.delete(oldest);
    oldest.destroy();
  });
}
