import type { LinkPorts } from "../../api/names.ts";
import type { Sandbox } from "../machine/sandbox.ts";

const ETHERNET_BYTES = 14;
const COUNTER_TABLE = "inet control_traffic";

/** Counts the bytes between a node's Client and the Servers, with all headers. Data bypasses these hooks. */
export async function countControlBytes(
  node: Sandbox,
  { client, server }: LinkPorts,
): Promise<() => Promise<number>> {
  const chain = (hook: string, from: number, to: number): string =>
    `chain ${hook} { type filter hook ${hook} priority 0; udp sport ${from} udp dport ${to} counter name control; }`;
  const input = `table ${COUNTER_TABLE} {\ncounter control {}\n${chain("input", server, client)}\n${chain("output", client, server)}\n}\n`;
  await node.run(["nft", "--file", "-"], { input });
  return async () => {
    const listing = await node.run(["nft", `list counter ${COUNTER_TABLE} control`]);
    await node.run(["nft", `delete table ${COUNTER_TABLE}`]);
    const [, packets, bytes] = /packets (\d+) bytes (\d+)/.exec(listing) ?? [];
    return Number(bytes) + ETHERNET_BYTES * Number(packets);
  };
}
