/** `aeroctl join` on three hosts of one link: one has IPv6, one has it disabled, and one has no IPv6 stack. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually } from "../../../../support/eventually.ts";
import { setDisableIpv6 } from "../../../../support/network/no-ipv6.ts";
import { assertCarries, pairsOf, ping, startHosts } from "../../../../support/network/static-hosts.ts";
import { isolateThisProcess } from "../../../../support/network-namespace.ts";

isolateThisProcess();

const NAMES = ["on", "disabled", "absent"];

test("hosts with and without IPv6 share a plain link over IPv4", async (t) => {
  const { hosts } = await startHosts(t, NAMES, { encryption: "none" });
  for (const pair of pairsOf(hosts)) await assertCarries(...pair);
  assert.deepEqual(
    hosts.map(({ said }) => /Joined link mixed as \w+, with (.*) on/.exec(said)[1]),
    ["10.9.0.1/32 and fd09:0:0:1::/64", "10.9.0.2/32", "10.9.0.3/32"],
  );
});

test("they share an encrypted link too, also while IPv6 is switched on and off", async (t) => {
  const { wire, hosts } = await startHosts(t, NAMES, { encryption: "wireguard" });
  // Only ARP, WireGuard and key offers, which are small, cross the wire from here on.
  wire.sh(`nft 'table bridge only { chain forward { type filter hook forward priority 0; policy drop
    ether type arp accept; udp dport 8066 accept; udp dport 8061 meta length < 600 accept; }; }'`);
  for (const pair of pairsOf(hosts)) await assertCarries(...pair);
  const [on, disabled] = hosts;
  assert.equal(disabled.sh("ip -6 address"), "");

  on.sh(setDisableIpv6(1));
  disabled.sh(setDisableIpv6(0));
  for (const [from, to] of pairsOf(hosts)) await eventually(() => ping(from, to, 1472));
  await eventually(() => assert.match(disabled.sh("ip -6 address show dev wg-aero8066"), /fdae:7767/));
  await assertCarries(on, disabled);
});
