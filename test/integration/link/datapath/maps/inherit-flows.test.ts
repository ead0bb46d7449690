/** An upgrade from programs that kept flows out of conntrack. Their map's entries are written here byte by byte. */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { connect, createServer } from "node:net";
import { machine, tmpdir } from "node:os";
import { join } from "node:path";
import { beforeEach, test } from "node:test";
import { monotonicMillis, toSeconds } from "../../../../../link/datapath/clock.ts";
import { Dispatcher } from "../../../../../link/datapath/dispatcher.ts";
import { seedConntrack, unpinFlowMaps } from "../../../../../link/datapath/maps/inherit-flows.ts";
import { ROLE_KINDS } from "../../../../../link/datapath/maps/layout.ts";
import { pinPath } from "../../../../../link/datapath/maps/pins.ts";
import { native } from "../../../../../link/datapath/native.ts";
import { addressBytes, parseAddress } from "../../../../../link/wire/ip/address.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";

isolateThisProcess({ ownBpfFs: true });

const PIN = pinPath("bypassed_flows");
const sh = (script) => execFileSync("sh", ["-ec", script], { encoding: "utf8", stdio: "pipe" });
const u32s = (...values) => Buffer.from(Uint32Array.from(values).buffer);
const { maps } = Dispatcher.install();

const folder = mkdtempSync(join(tmpdir(), "aerolink-"));
const flags = ["-target", "bpf", "-O2", "-g", "-idirafter", `/usr/include/${machine()}-linux-gnu`];
execFileSync("clang", [
  ...flags,
  "-c",
  join(import.meta.dirname, "bypassed-flows.c"),
  "-o",
  join(folder, "old.o"),
]);
process.on("exit", () => rmSync(folder, { recursive: true }));

beforeEach(() => {
  sh("nft flush ruleset; conntrack -F");
  unpinFlowMaps();
  native.bpfLoad(join(folder, "old.o"), pinPath);
});

/** Notes a flow that `from` began. Each end is an address and a port. */
function note(protocol, from, to, { idleSeconds = 0, pods = 0 } = {}) {
  const fromLower = parseAddress(from[0]) < parseAddress(to[0]);
  const ends = fromLower ? [from, to] : [to, from];
  const key = Buffer.concat([
    ...ends.map(([address]) => addressBytes(parseAddress(address), 6)),
    ...ends.map(([, port]) => Buffer.of(port >> 8, port & 0xff)),
    u32s(protocol),
  ]);
  const seenAt = toSeconds(monotonicMillis()) - idleSeconds;
  native.mapUpdate(native.bpfOpenPinned(PIN), key, u32s(seenAt, pods, Number(fromLower)));
}

/** Each entry's protocol and original tuple. */
const tracked = () =>
  [...sh("conntrack -L").matchAll(/^(\w+) .*?(src=.*?) src=/gm)]
    .map(([, name, tuple]) => `${name} ${tuple}`)
    .sort();

for (const [client, server] of [
  ["127.0.0.1", "127.0.0.2"],
  ["fd00::2", "fd00::1"],
]) {
  test(`a connection from ${client} keeps its direction, though the server speaks first`, async (t) => {
    sh("ip address replace fd00::1 dev lo; ip address replace fd00::2 dev lo");
    const listener = createServer().listen(7000, server);
    await once(listener, "listening");
    const caller = connect({ host: server, port: 7000, localAddress: client });
    const [[callee]] = await Promise.all([once(listener, "connection"), once(caller, "connect")]);
    t.after(() => {
      for (const socket of [caller, callee]) socket.destroy();
      listener.close();
    });
    note(6, [client, caller.localPort], [server, 7000]);
    seedConntrack();
    sh(`nft 'add table inet t; add chain inet t c { type filter hook input priority 0; policy drop; }
      add rule inet t c meta l4proto tcp ct state established ct original proto-dst 7000 accept'`);

    for (const [from, to] of [
      [callee, caller],
      [caller, callee],
    ]) {
      from.write("hello");
      assert.equal(`${await once(to, "data", { signal: AbortSignal.timeout(5000) })}`, "hello");
    }
    assert.match(
      sh("conntrack -L"),
      /^tcp +6 43\d{4} ESTABLISHED .*ASSURED/,
      "once used, it lives as long as any",
    );
  });
}

test("UDP flows and echoes are seeded too, and a second pass changes nothing", () => {
  note(17, ["10.0.0.9", 4000], ["10.0.0.1", 53]);
  note(1, ["10.0.0.9", 77], ["10.0.0.1", 77]);
  note(58, ["fd00::1", 78], ["fd00::9", 78]);
  seedConntrack();
  seedConntrack();
  assert.deepEqual(tracked(), [
    "icmp src=10.0.0.9 dst=10.0.0.1 type=8 code=0 id=77",
    "icmpv6 src=fd00::1 dst=fd00::9 type=128 code=0 id=78",
    "udp src=10.0.0.9 dst=10.0.0.1 sport=4000 dport=53",
  ]);
});

test("flows that are long silent or whose pod has gone are left out, and the rest expire within hours", () => {
  maps.roles.set({ value: 8061 }, { kind: ROLE_KINDS.client });
  maps.routes.set({ bits: 160, rolePort: 8061, address: parseAddress("10.0.0.1") }, { ifindex: 12 });
  note(6, ["10.0.0.1", 1], ["10.0.0.9", 80], { pods: 12, idleSeconds: 60 });
  note(6, ["10.0.0.1", 2], ["10.0.0.9", 80], { pods: 11 });
  note(17, ["10.0.0.1", 3], ["10.0.0.9", 80], { pods: 12, idleSeconds: 121 });
  seedConntrack();
  assert.deepEqual(tracked(), ["tcp src=10.0.0.1 dst=10.0.0.9 sport=1 dport=80"]);
  const [, , seconds, ...rest] = sh("conntrack -L").split(/\s+/);
  assert.ok(Math.abs(seconds - (3 * 3600 - 60)) < 30, `it expires in ${seconds} s`);
  assert.ok(!rest.includes("[ASSURED]"), "a full table may evict it");
});

test("once the map is unpinned, nothing is seeded", () => {
  note(17, ["10.0.0.8", 4000], ["10.0.0.9", 53]);
  unpinFlowMaps();
  seedConntrack();
  assert.deepEqual([existsSync(PIN), tracked()], [false, []]);
});
