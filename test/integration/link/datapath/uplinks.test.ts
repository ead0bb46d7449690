/** Frames that reach the eBPF program through the kernel's receive path, on uplinks that are no plain Ethernet device. */
import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { closeSync, writevSync } from "node:fs";
import { test } from "node:test";
import { NOTHING_TO_DO } from "../../../../link/datapath/devices/virtio-header.ts";
import { Dispatcher } from "../../../../link/datapath/dispatcher.ts";
import { ACTIONS } from "../../../../link/datapath/maps/layout.ts";
import { native } from "../../../../link/datapath/native.ts";
import { Netlink } from "../../../../link/datapath/netlink/index.ts";
import { eventually } from "../../../support/eventually.ts";
import { FAR, maps, POD, startClient, tcp, wrap } from "./frames.ts";

const dispatcher = Dispatcher.install();
const IPV4 = "0800";
const tagged = (controlInformation) => `8100${controlInformation}${IPV4}`;

/** Sends frames from `far` to the uplink, and gives how many the kernel has delivered once the last one is. */
async function deliveredOf(t, setUp, uplinkName, ...types) {
  execSync(`ip link add wire up type veth peer name far; ip link set far up; ${setUp}`);
  t.after(() =>
    execSync(`ip link delete ${uplinkName}; ! ip link show wire || ip link delete wire`, { stdio: "ignore" }),
  );
  using netlink = Netlink.open();
  const uplink = netlink.getLink(uplinkName);
  dispatcher.hook("underlay", uplink.index);
  const { self, server } = startClient(4);
  const fd = native.packetSocketOpen(netlink.getLink("far").index, 0);
  t.after(() => closeSync(fd));
  const delivered = (field) =>
    maps.counters.getCopies({ value: self.port }).reduce((sum, it) => sum + it[field][ACTIONS.delivered], 0);
  const send = (type, inner) =>
    writevSync(fd, [
      NOTHING_TO_DO,
      uplink.mac,
      Buffer.from(`020000000001${type}`, "hex"),
      wrap(server, self, inner),
    ]);
  const packet = tcp(FAR[4], POD[4]);
  for (const type of types) send(type, packet);
  // A longer one follows, which shows that all before it have had their turn.
  send(IPV4, tcp(FAR[4], POD[4], { options: "01010101" }));
  await eventually(() => assert.ok(delivered("bytes") > delivered("packets") * packet.length));
  return delivered("packets") - 1;
}

test("a frame that is tagged with VLAN 0, for its priority alone, stays in the kernel", async (t) => {
  assert.equal(await deliveredOf(t, "", "wire", tagged("0000"), tagged("a000")), 2);
});

test("a frame of another VLAN is left for that VLAN's device", async (t) => {
  assert.equal(await deliveredOf(t, "", "wire", tagged("0005")), 0);
});

test("the uplink may be a bridge", async (t) => {
  const setUp = "ip link add bridge0 up type bridge; ip link set wire master bridge0";
  assert.equal(await deliveredOf(t, setUp, "bridge0", IPV4), 1);
});
