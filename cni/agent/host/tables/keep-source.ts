/**
 * These rules keep kube-proxy from masquerading what pods send to Services.
 *
 * Pods' prefixes belong to no node and may come from several pools, so kube-proxy's `clusterCIDR` and
 * `detectLocalMode` seldom describe them, and it masquerades whatever it does not take for a pod. These rules bind
 * the flow to its own source first. The kernel runs no more NAT chains of a hook once one has made a binding, so
 * they need no knowledge of kube-proxy's mode or mark.
 *
 * That is sound only when a pod of this node calls an endpoint on a link, since the reply then comes back through
 * this node's conntrack. Every other flow is left to kube-proxy.
 */
import { baseChain, block, FROM_POD, OURS, perFamily, scratchSet } from "../../../nft/syntax.ts";

/** Objects for the agent's main table, whose sets `service4` and `service6` hold the links' prefixes. */
export const KEEP_SOURCE: readonly string[] = [
  // nftables cannot compare two fields, but it can store the pair (in, in) and look up the pair (in, out).
  scratchSet("same_interface", "ifname . ifname"),
  block("chain keep_source", [
    'oifname "aerolink*" goto bind_source',
    // A pod that is its own endpoint must be masqueraded, or it would never send the reply to the node.
    "update @same_interface { iifname . iifname } iifname . oifname != @same_interface goto bind_source",
  ]),
  block(
    "chain bind_source",
    perFamily((ip) => `snat ${ip} to ${ip} saddr`),
  ),
  // kube-proxy masquerades at priority 100.
  ...baseChain(
    "service_source",
    "nat hook postrouting priority 99",
    perFamily((ip, family) => {
      const betweenPods = `${FROM_POD} oifname ${OURS} ${ip} saddr @service${family} ${ip} daddr @service${family}`;
      // IPVS does not set the status `dnat`, so this goes by the address that the pod called.
      return `${betweenPods} ct original ${ip} daddr != @service${family} goto keep_source`;
    }),
  ),
];
