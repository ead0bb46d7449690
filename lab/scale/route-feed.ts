/** Has a running Server's BGP daemon announce routes that no lease stands behind. The Relays cannot tell. */
import { Client, credentials } from "@grpc/grpc-js";
import { METHODS, PATHS_PER_MESSAGE } from "../../link/bgp/gobgp/api.ts";
import { TableType } from "../../link/bgp/gobgp/generated/messages.js";
import { buildPath } from "../../link/bgp/gobgp/paths.ts";
import type { Prefix } from "../../link/wire/ip/address.ts";
import { gobgpSocket, type LabProcess } from "../probes/processes.ts";

export async function feedRoutes(server: LabProcess, prefixes: IteratorObject<Prefix>): Promise<void> {
  const address = `unix:/proc/${server.pid}/root${gobgpSocket("server")}`;
  const client = new Client(address, credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
  const { path, serialize } = METHODS.addPathStream;
  try {
    for (;;) {
      const batch = Array.from({ length: PATHS_PER_MESSAGE }, () => prefixes.next().value);
      const paths = batch.flatMap((prefix) =>
        prefix ? buildPath(0, { prefix: prefix as Prefix, generation: 0 }, false) : [],
      );
      if (paths.length === 0) return;
      await new Promise<void>((resolve, reject) => {
        client
          .makeClientStreamRequest(
            path,
            serialize,
            () => ({}),
            (error) => (error ? reject(error) : resolve()),
          )
          .end({ tableType: TableType.TABLE_TYPE_GLOBAL, paths });
      });
    }
  } finally {
    client.close();
  }
}
