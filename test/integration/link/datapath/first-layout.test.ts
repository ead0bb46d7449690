/** An upgrade from an agent that pinned layout 1. Its entries are written here byte by byte. */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { machine, tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { ROUTER_MAC } from "../../../../link/datapath/devices/ethernet.ts";
import { Dispatcher } from "../../../../link/datapath/dispatcher.ts";
import { PIN_FOLDER, PIN_ROOT } from "../../../../link/datapath/maps/kernel-maps.ts";
import { native } from "../../../../link/datapath/native.ts";
import { Netlink } from "../../../../link/datapath/netlink/index.ts";
import { endpointId } from "../../../../link/protocol/neighbor/neighbor.ts";
import { KernelMirror } from "../../../../link/runtime/mirror/mirror.ts";
import { parseAddress, parsePrefix } from "../../../../link/wire/ip/address.ts";
import { singlePath } from "../../../support/fixtures/neighbors.ts";
import { isolateThisProcess } from "../../../support/network-namespace.ts";

isolateThisProcess({ ownBpfFs: true });

const OLD = join(PIN_ROOT, "v1");
const [SERVER_PORT, PORT] = [8060, 8061];
const [TO_SERVER, TO_PEER] = [PORT * 0x10000 + 1, PORT * 0x10000 + 2];
const POD_MAC = "020000000009";

const hex = (...parts) => Buffer.from(parts.join(""), "hex");
const ip = (text) => parseAddress(text).toString(16).padStart(32, "0");
const u32 = (value) => Buffer.from(Uint32Array.of(value).buffer).toString("hex");
const u16 = (value) => u32(value).slice(0, 4);
const pinned = (folder, name) => native.bpfOpenPinned(join(folder, name));
const put = (name, key, value) => native.mapUpdate(pinned(OLD, name), hex(...key), hex(...value));

function installFirstLayout() {
  const folder = mkdtempSync(join(tmpdir(), "aerolink-"));
  const object = join(folder, "old.o");
  const flags = ["-target", "bpf", "-O2", "-g", "-idirafter", `/usr/include/${machine()}-linux-gnu`];
  execFileSync("clang", [...flags, "-c", join(import.meta.dirname, "first-layout.c"), "-o", object]);
  mkdirSync(join(OLD, "ready"), { recursive: true });
  const programs = native.bpfLoad(object, OLD);
  rmSync(folder, { recursive: true });
  return programs.from_wire;
}

function writeEntries(wire, pod) {
  const own = [ip("192.0.2.1"), ip("::")];
  put("stations", [u32(PORT)], [...own, u32(TO_SERVER), u32(6), u32(1), "000f0100"]);
  put("stations", [u32(SERVER_PORT)], [...own, u32(0), u32(0), u32(1), "010f0100"]);
  put("attachments", [u32(pod)], [u32(PORT), u32(0), u32(0)]);
  for (const [number, remote, port, flags] of [
    [TO_SERVER, ip("192.0.2.2"), SERVER_PORT, "01010000"],
    [TO_PEER, ip("192.0.2.3"), PORT, "01000000"],
  ]) {
    put("paths", [u32(number)], [remote, own[0], remote, u32(wire), u16(port), u16(1400), flags]);
    put("origins", [remote, u16(port), u16(PORT)], [u32(number)]);
  }
  const [local, far] = [ip("fd00:aa:0:9::"), ip("fd00:aa:0:7::")];
  const route = (base, ...fields) => put("routes", [u32(32 + 64), u32(PORT), base], [base, ...fields]);
  route(local, u32(0), u32(pod), u32(0), u32(0), u32(0), POD_MAC, "400100000100");
  route(far, u32(TO_PEER), u32(0), u32(77), u32(5), u32(5), "000000000000", "400201010000");
  put("grants", [local, u32(64), u32(TO_PEER)], [u32(5)]);
}

test("a new agent takes over a Client's entries, its flows and its hooks, and removes the old pins but those that a rollback needs", () => {
  execFileSync("ip", ["link", "add", "wire", "type", "veth", "peer", "name", "pod"]);
  using netlink = Netlink.open();
  const [wire, pod] = ["wire", "pod"].map((name) => netlink.getLink(name).index);
  netlink.setLink(pod, { mac: ROUTER_MAC });
  const old = installFirstLayout();
  for (const ifindex of [wire, pod]) native.tcAttach(ifindex, false, old);
  writeEntries(wire, pod);
  const flows = native.bpfId(pinned(OLD, "stack_flows"));

  const dispatcher = Dispatcher.install();

  assert.deepEqual(readdirSync(OLD).sort(), ["bypassed_flows", "stack_flows"]);
  assert.equal(native.bpfId(pinned(PIN_FOLDER, "stack_flows")), flows);
  const hooks = () => [wire, pod].map((ifindex) => native.tcProgramId(ifindex, false));
  const afterUpgrade = hooks();
  dispatcher.hook("underlay", wire);
  dispatcher.hook("pod", pod);
  assert.deepEqual(afterUpgrade, hooks());

  const { maps } = dispatcher;
  assert.deepEqual(
    maps.stations.keys(() => true),
    [{ value: PORT }],
  );
  assert.equal(maps.attachments.get({ value: pod }).station, PORT);
  assert.ok(maps.underlays.get({ address: parseAddress("192.0.2.1"), station: PORT }));
  const { room, paths } = maps.neighbors.get({ value: TO_PEER });
  assert.deepEqual([room, paths[0].ifindex, paths[0].local], [1372, wire, parseAddress("192.0.2.1")]);

  const server = { address: parseAddress("192.0.2.2"), port: SERVER_PORT };
  const peer = { address: parseAddress("192.0.2.3"), port: PORT };
  const [local, far] = ["fd00:aa:0:9::/64", "fd00:aa:0:7::/64"].map(parsePrefix);
  const neighborAt = (at, trusted) => ({
    id: endpointId(at),
    trusted,
    ...singlePath({ underlay: 0, peer: at, mtu: 1400, proven: true }),
  });
  const read = new KernelMirror(PORT, { to: () => ({ kind: "no_route" }) }, assert.ifError).load(
    maps,
    "client",
  );
  assert.deepEqual(new Set(read.neighbors), new Set([neighborAt(server, true), neighborAt(peer, false)]));
  assert.deepEqual(
    new Set(read.routes),
    new Set([
      {
        kind: "local",
        prefix: local,
        attachment: { kind: "pod", ifindex: pod, mac: hex(POD_MAC) },
        viaStack: ["policy"],
      },
      {
        kind: "neighbor",
        prefix: far,
        neighbor: endpointId(peer),
        generation: 77,
        forward: true,
        accept: true,
      },
    ]),
  );
  assert.deepEqual(read.grants, [{ source: local, neighbor: endpointId(peer) }]);
  assert.equal(read.defaultNeighbor, endpointId(server));
});
