/** The wireguard-go that ships, which image/programs/patch.sh has mended. */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { isIPv6 } from "node:net";
import { test } from "node:test";
import { pino } from "pino";
import { changePeers, generateKey, setDevice } from "../../../../../link/underlay/wireguard/wg.ts";
import { WireGuardGo } from "../../../../../link/underlay/wireguard/wireguard-go.ts";
import { parseAddress } from "../../../../../link/wire/ip/address.ts";
import { waitFor } from "../../../../../process/wait.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";

isolateThisProcess({ ownMounts: true });
execFileSync("mount", ["--types=tmpfs", "tmpfs", "/run"]);

/** IPv6 datagrams that found no socket. */
const strays = () => Number(/^Udp6NoPorts\s+(\d+)/m.exec(readFileSync("/proc/net/snmp6", "utf8"))[1]);

test("with peers of both families on one device, each packet goes to its own peer", async (t) => {
  const program = new WireGuardGo("wg0", pino({ level: "silent" }));
  t.after(() => program.stop());
  await program.listening();
  await setDevice("wg0", 8065, await generateKey());
  execFileSync("ip", ["link", "set", "wg0", "up"]);

  const addresses = Array.from({ length: 16 }, (_, i) => [`fd00::${i + 1}`, `127.0.1.${i + 1}`]).flat();
  // Each peer has a port of its own, so a packet with the wrong address reaches none.
  const called = new Set();
  const calls = [];
  for (const [i, address] of addresses.entries()) {
    if (isIPv6(address)) execFileSync("ip", ["address", "add", address, "dev", "lo", "nodad"]);
    const socket = createSocket(isIPv6(address) ? "udp6" : "udp4", () => called.add(address));
    t.after(() => socket.close());
    await once(socket.bind(9000 + i, address), "listening");
    const endpoint = { address: parseAddress(address), port: 9000 + i };
    calls.push({ kind: "call", key: randomBytes(32).toString("base64"), address: BigInt(i + 1), endpoint });
  }
  await changePeers("wg0", calls);
  await waitFor("the handshakes", () => called.size === addresses.length || strays() > 0, { intervalMs: 20 });
  assert.deepEqual([strays(), called], [0, new Set(addresses)]);
});
