// User space replicates pods' multicast, and these functions pass it there and back. In both directions, the
// frame's source MAC names the pod.
#pragma once
#include "../accounting.h"

#define MULTICAST_PER_SECOND 20000 // For each pod.
#define IPV6_LINK_SCOPE 2

struct pod_mac {
  __be16 mark;
  __be32 ifindex;
} __attribute__((packed));

INLINE bool is_multicast(const struct address *a) {
  return is_ipv4(a) ? bpf_ntohl(a->word[3]) >> 28 == 0xe : bpf_ntohl(a->word[0]) >> 24 == 0xff;
}

INLINE bool is_routed_group(const struct address *a) {
  if (!is_multicast(a)) return false;
  return is_ipv4(a) ? bpf_ntohl(a->word[3]) >> 8 != 0xe00000
                    : (bpf_ntohl(a->word[0]) >> 16 & 0xf) > IPV6_LINK_SCOPE;
}

// IGMP, or MLD, which unlike Neighbor Discovery has a hop-by-hop header.
INLINE bool is_membership_report(const struct packet *packet) {
  if (!is_multicast(&packet->destination)) return false;
  if (!packet->ipv6) return packet->protocol == IPPROTO_IGMP;
  return packet->unusual && packet->protocol == IPPROTO_ICMPV6 && is_link_local(&packet->source);
}

// Writes the ifindex of the device that the frame came by into its source MAC.
INLINE bool name_device(struct __sk_buff *skb) {
  struct pod_mac mac = {bpf_htons(POD_MAC_MARK), bpf_htonl(skb->ifindex)};
  return !bpf_skb_store_bytes(skb, ETH_ALEN, &mac, sizeof mac, 0);
}

// Returns false if the pod has used up its budget.
INLINE bool name_sender(struct __sk_buff *skb, struct attachment *pod) {
  return spend(&pod->multicast_second, &pod->multicast_spent, MULTICAST_PER_SECOND, seconds_now()) &&
         name_device(skb);
}

// The veth that the slow path has written this frame for, or 0.
INLINE __u32 named_pod(struct __sk_buff *skb) {
  struct pod_mac mac;
  if (bpf_skb_load_bytes(skb, ETH_ALEN, &mac, sizeof mac) || mac.mark != bpf_htons(POD_MAC_MARK)) return 0;
  return bpf_ntohl(mac.ifindex);
}

// Delivers by the veth's egress, where the pod's shaping applies. That would drop a packet over the pod's
// MTU, which a pod that started under a larger MTU can send, so such a packet goes straight in.
INLINE int to_named_pod(struct __sk_buff *skb, __u32 role_port, __u32 ifindex) {
  const __u8 router[] = ROUTER_MAC;
  struct attachment *pod = find_attachment(ifindex);
  if (!pod || pod->role_port != role_port || ifindex == skb->ifindex)
    return drop(skb, role_port, DROP_NO_ROUTE);
  bpf_skb_store_bytes(skb, ETH_ALEN, router, sizeof router, 0);
  skb->mark = MARK_ADMITTED; // The slow path has judged it.
  __u32 mtu = 0;
  bool too_big = bpf_check_mtu(skb, ifindex, &mtu, 0, 0) == BPF_MTU_CHK_RET_FRAG_NEEDED;
  return too_big ? bpf_redirect_peer(ifindex, 0) : bpf_redirect(ifindex, 0);
}
