/**
 * These chains of the agent's table mark the flows that the eBPF programs may carry past the stack.
 * link/datapath/maps/marks.ts has the marks.
 */
import { FLOW_MARKS, PENDING_MARKS } from "../../../../link/datapath/maps/marks.ts";
import { baseChain, block, OURS } from "../../../nft/syntax.ts";

const PORTS = "meta l4proto { tcp, udp }";

export function flowChains(): string[] {
  const { ours, oursMask, fast } = FLOW_MARKS;
  // IPsec and routing by marks would no longer apply to a flow that the eBPF programs carry.
  const plain = "meta mark 0 rt ipsec missing";
  return [
    // After the policy table's, and before anyone else's.
    ...baseChain("clear_pending", "filter hook prerouting priority -440", [
      `meta mark & ${PENDING_MARKS.mask} == ${PENDING_MARKS.untranslated} meta mark set 0`,
    ]),
    block("chain mark_fast", [
      `ct mark 0 ct mark set ${ours}`,
      `ct mark & ${oursMask} == ${ours} ct mark set ct mark | ${fast}`,
    ]),
    // After every firewall. A flow that IPVS translates is never marked: only its replies are forwarded.
    ...baseChain("carry_inside", "filter hook forward priority 1000", [
      `iifname ${OURS} oifname ${OURS} ${PORTS} ct direction original goto mark_fast`,
    ]),
    // A call from the outside to a Service. The guards can refuse its replies, so it waits until one has passed.
    ...baseChain("carry_outside", "filter hook postrouting priority 1000", [
      `iifname ${OURS} oifname != ${OURS} ${PORTS} ct status dnat ct direction reply ${plain} goto mark_fast`,
    ]),
  ];
}
