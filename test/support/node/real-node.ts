/** A test node with a real Client and the real eBPF programs. The process needs a BPF file system of its own. */
import assert from "node:assert/strict";
import { pino } from "pino";
import { Registry } from "prom-client";
import { Dispatcher } from "../../../link/datapath/dispatcher.ts";
import { readCounter } from "../../../link/datapath/netlink/netfilter/nftables.ts";
import { ClientRuntime } from "../../../link/runtime/client/client.ts";
import { parseAddress } from "../../../link/wire/ip/address.ts";
import { eventually } from "../eventually.ts";
import { sh, TestNode } from "./cni-node.ts";

let dispatcher: Dispatcher | undefined;

/** The fake Servers give out the leases. Then the agent restarts, and a real Client takes over the running pods. */
export async function realNode(t, { names = ["a", "b"], policies = undefined } = {}) {
  dispatcher ??= Dispatcher.install();
  sh(`ip link add uplink up type veth peer name switch; ip link set switch up
    ip addr add 192.0.2.1/24 dev uplink; ethtool -K uplink gro on`);
  const node = TestNode.create(t);
  Object.assign(node, { policies, fastPath: dispatcher.conntrack });
  await node.start();
  await node.settled();
  const pods = [];
  for (const name of names) pods.push(await node.pod(name));
  await node.stop();
  const { config } = node.cluster.specs[0];
  config.addresses = [parseAddress("192.0.2.1")];
  Object.assign(config.settings, { identity: "test", servers: [], relays: [], probeIntervalMs: 500 });
  config.settings.multicast = { underlayNetworks: [], underlayPort: 8068 };
  node.servers.startRuntime = async (options) =>
    new ClientRuntime({
      ...options,
      name: "n1",
      dispatcher,
      registry: new Registry(),
      log: pino({ level: process.env.AEROLINK_LOG_LEVEL ?? "silent" }),
    });
  await node.start();
  await eventually(() => assert.match(sh(`tc filter show dev ${pods.at(-1).veth} ingress`), /from_pod/));
  return { node, pods };
}

export const SERVICE = { 4: "10.96.0.1", 6: "fd00:96::1" };

/** Translates as kube-proxy does: a Service's address and the node's own lead to the backend, on any port. */
export function addServices(backend): void {
  const rules = [
    ["ip", `${SERVICE[4]}, 192.0.2.1`, backend.v4],
    ["ip6", `${SERVICE[6]}, 2001:db8::1`, backend.v6],
  ].flatMap(([ip, fronts, address]) => [
    `add rule inet proxy in iifname "uplink" ${ip} daddr { ${fronts} } meta l4proto { tcp, udp } dnat ${ip} to ${address}`,
    `add rule inet proxy in ${ip} daddr ${fronts.split(",")[0]} dnat ${ip} to ${address}`,
    `add rule inet proxy out ${ip} saddr ${address} ${ip} daddr ${address} masquerade`,
  ]);
  sh(`nft 'add table inet proxy
    add counter inet proxy forwarded
    add chain inet proxy raw { type filter hook prerouting priority raw; }
    add chain inet proxy early { type filter hook prerouting priority mangle; }
    add chain inet proxy in { type nat hook prerouting priority dstnat; }
    add chain inet proxy out { type nat hook postrouting priority srcnat; }
    add chain inet proxy through { type filter hook forward priority filter; }
    add rule inet proxy through counter name forwarded
    ${rules.join("\n")}'`);
}

/** How many packets the stack has forwarded since `addServices`. */
export const forwardedPackets = (): number => readCounter("proxy", "forwarded");

/** A host at the other end of the node's uplink, and its default router. */
export async function addOutside(node) {
  const outside = await node.namespace();
  sh(`ip link set switch netns ${outside.pid} name eth0; ip addr add 2001:db8::1/64 dev uplink nodad`);
  outside.sh(`ip link set eth0 up; ip addr add 192.0.2.9/24 dev eth0; ip addr add 2001:db8::9/64 dev eth0 nodad
    ip route add default via 192.0.2.1; ip route add default via 2001:db8::1`);
  sh("ip route add default via 192.0.2.9; ip route add default via 2001:db8::9");
  // IPv6 finds no neighbor until the uplink's link-local address has been checked for duplicates.
  await eventually(
    () =>
      outside.sh("ping -c1 -W0.2 2001:db8::1") && assert.equal(sh("ip -6 addr show uplink tentative"), ""),
  );
  return outside;
}
