import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import { pino } from "pino";
import { Netlink } from "../../../../../link/datapath/netlink/index.ts";
import { WireGuardDevice } from "../../../../../link/underlay/wireguard/device.ts";
import { innerAddress } from "../../../../../link/wire/wireguard-addressing.ts";
import { eventually } from "../../../../support/eventually.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";

isolateThisProcess({ ownMounts: true });
const sh = (script) => execFileSync("sh", ["-ec", script], { encoding: "utf8" });
sh("mount --types=tmpfs tmpfs /run");

test("a WireGuard device gets back its name, MTU, address and route", async (t) => {
  const netlink = Netlink.open();
  const device = new WireGuardDevice({
    ...{ link: "test", port: 8066, address: innerAddress("n1", 0), netlink, log: pino({ level: "silent" }) },
    ...{ onStart() {}, onLoss() {} },
  });
  t.after(() => device.stop({ keep: false }));
  const state = () => {
    device.maintain(1420);
    assert.ok(device.running);
    return sh("ip -6 address show dev wg-aero8066 up; ip -6 route show dev wg-aero8066").replace(
      /^\d+| tentative/g,
      "",
    );
  };
  const before = await eventually(state);
  assert.match(before, /mtu 1420.*inet6 fdae:7767:.*fdae:7767::\/32/s);
  for (const damage of [
    "ip link set wg-aero8066 mtu 1000 down",
    "ip link set wg-aero8066 down; ip link set wg-aero8066 name renamed",
    "ip -6 route flush dev wg-aero8066",
    "ip address flush dev wg-aero8066",
  ]) {
    sh(damage);
    await eventually(() => assert.equal(state(), before), 5_000);
  }
});
