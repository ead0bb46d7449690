import assert from "node:assert/strict";
import { test } from "node:test";
import { frameForPod, ROUTER_MAC, senderOf } from "../../../../link/datapath/devices/ethernet.ts";
import { familyOf, parseAddress } from "../../../../link/wire/ip/address.ts";
import { buildIp, PROTOCOL } from "../../../../link/wire/ip/ip.ts";
import { FAR, maps, POD, POD_IFINDEX, run, startClient } from "./frames.ts";

const IGMP = 2;
const HOP_BY_HOP = 0;
const MLD_REPORT = "3a000502000001008f00000000000000";
const LINK_LOCAL = parseAddress("fe80::9");

function packetTo(group, source, protocol: number = PROTOCOL.udp, payload = "0001000100080000") {
  const header = { family: familyOf(source), source, destination: parseAddress(group), protocol };
  return buildIp({ ...header, hopLimit: 4, trafficClass: 0 }, Buffer.from(payload, "hex"));
}

function fate(packet) {
  const { verdict, mac, sourceMac } = run("from_pod", packet);
  return verdict === "redirect" ? senderOf(Buffer.concat([mac, sourceMac])) : verdict;
}

test("a pod's membership reports and routed groups go to the slow path under its name", () => {
  startClient(4);
  for (const packet of [
    packetTo("224.0.0.22", POD[4], IGMP),
    packetTo("ff02::16", LINK_LOCAL, HOP_BY_HOP, MLD_REPORT),
    packetTo("239.1.2.3", POD[4]),
    packetTo("ff05::123", POD[6]),
  ])
    assert.equal(fate(packet), POD_IFINDEX);
});

test("groups of the wire stay there, and a forged source reaches no group", () => {
  startClient(4);
  assert.equal(fate(packetTo("224.0.0.251", POD[4])), "stack");
  assert.equal(fate(packetTo("ff02::1:ff00:1", LINK_LOCAL, PROTOCOL.icmpv6)), "stack");
  assert.equal(fate(packetTo("239.1.2.3", FAR[4])), "drop");
});

test("the slow path's copy reaches only a pod of its own link", () => {
  const { self } = startClient(4);
  const groupMac = Buffer.from("01005e010203", "hex");
  const packet = packetTo("239.1.2.3", FAR[4]);
  const write = (ifindex) => run("to_host", packet, frameForPod(ifindex, groupMac, packet));
  maps.attachments.set({ value: 70 }, { rolePort: self.port });
  maps.attachments.set({ value: 71 }, { rolePort: self.port + 10 });
  const { verdict, mac, sourceMac } = write(70);
  assert.deepEqual([verdict, mac, sourceMac], ["redirect", groupMac, ROUTER_MAC]);
  assert.deepEqual([write(71).verdict, write(72).verdict], ["drop", "drop"]);
});
