// This file makes policy fail closed while the nftables rules are missing. Anyone may flush those, and nobody
// has a reason to remove these programs. So a packet passes only with a mark that shows that the rules have
// seen it.
#pragma once
#include "../accounting.h"

#define ND_FIRST_TYPE 133 // Router Solicitation
#define ND_LAST_TYPE 136  // Neighbor Advertisement
#define ND_HOP_LIMIT 255

INLINE bool is_neighbor_discovery(struct __sk_buff *skb, const struct packet *packet) {
  __u8 type;
  return packet->ipv6 && packet->protocol == IPPROTO_ICMPV6 && packet->hop_limit == ND_HOP_LIMIT &&
         !packet->unusual && stays_on_wire(&packet->destination) &&
         !bpf_skb_load_bytes(skb, packet->transport, &type, 1) && type >= ND_FIRST_TYPE &&
         type <= ND_LAST_TYPE;
}

// Leaves a pod's packet to the stack, with a mark that a routing rule drops unless our tables take it off.
INLINE int to_stack(struct __sk_buff *skb, const struct packet *packet, const struct attachment *pod) {
  if (!is_neighbor_discovery(skb, packet))
    skb->mark = pod->isolates_egress ? MARK_UNJUDGED : MARK_UNTRANSLATED;
  return PASS;
}

// Whether a packet that comes out of the stack may enter the pod. What the node itself sends always may.
INLINE bool may_enter(struct __sk_buff *skb, const struct packet *packet, const struct attachment *pod) {
  if (!pod->isolates_ingress || skb->mark & MARK_ADMITTED) return true;
  // The fragments that IPv6 cuts from a forwarded packet forget where it came in, but they have no socket.
  return !skb->ingress_ifindex && (!packet->unusual || skb->sk);
}
